name: ridge
family: linear
loss: squared
l2: 0.01

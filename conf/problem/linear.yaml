name: linear
family: linear
loss: squared

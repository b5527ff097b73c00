name: absolute
family: linear
loss: absolute
l2: 0.001

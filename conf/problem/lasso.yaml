name: lasso
family: linear
loss: squared
l1: 0.01

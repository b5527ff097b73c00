name: logistic
family: linear
loss: logistic
l2: 0.001

name: hinge
family: linear
loss: hinge
l2: 0.001

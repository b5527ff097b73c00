name: multinomial
family: linear
loss: multinomial
l2: 0.001

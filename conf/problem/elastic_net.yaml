name: elastic_net
family: linear
loss: squared
l1: 0.01
l2: 0.01

name: module
family: module
loss: cross_entropy

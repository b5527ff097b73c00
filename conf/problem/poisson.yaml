name: poisson
family: linear
loss: poisson

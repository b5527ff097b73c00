name: cnn
family: module
loss: cross_entropy
_target_: dptorch.problems.models.cnn

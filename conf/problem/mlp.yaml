name: mlp
family: module
loss: cross_entropy
_target_: dptorch.problems.models.mlp

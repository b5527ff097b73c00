name: curator
_target_: dptorch.Curator
lr: null
decay: null
decay_after: null
average: null

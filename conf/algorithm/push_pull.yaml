name: push_pull
_target_: dptorch.PushPull
lr: null
decay: null
decay_after: null
average: null
private_weights: false

name: extra
_target_: dptorch.EXTRA
lr: null
decay: null
decay_after: null
average: null
gossip_steps: 1

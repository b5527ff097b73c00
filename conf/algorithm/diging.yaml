name: diging
_target_: dptorch.DIGing
lr: null
decay: null
decay_after: null
average: null
gossip_steps: 1

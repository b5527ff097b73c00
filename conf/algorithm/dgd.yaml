name: dgd
_target_: dptorch.DGD
lr: null
decay: null
decay_after: null
average: null
gossip_steps: 1
adapt_first: false

name: aug_dgm
_target_: dptorch.AugDGM
lr: null
decay: null
decay_after: null
average: null
gossip_steps: 1

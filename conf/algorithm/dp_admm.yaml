name: dp_admm
_target_: dptorch.DPADMM
lr: null
decay: null
decay_after: null
average: null
rho: null

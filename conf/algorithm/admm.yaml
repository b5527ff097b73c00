name: admm
_target_: dptorch.ADMM
rho: null
inner_steps: 100
tolerance: 1.0e-9

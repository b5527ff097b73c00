name: dzoa
_target_: dptorch.DZOA
rho: null
inner_steps: 100
directions: 30
smoothing: 1.0
lipschitz: null
norm_bound: 3.0

name: fedavg
_target_: dptorch.FedAvg
lr: null
decay: null
decay_after: null
average: null
local_steps: 1

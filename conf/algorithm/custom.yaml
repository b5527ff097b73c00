name: custom
_target_: null
lr: null
decay: null
decay_after: null
average: null

name: auto
_target_: null

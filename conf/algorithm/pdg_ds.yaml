name: pdg_ds
_target_: dptorch.PDGDS
lr: null
decay: null
decay_after: null
average: null
per_coordinate: false

# @package _global_
# The seven-agent problem of Hale and Egerstedt's conference paper.
defaults:
  - override /algorithm: cloud
  - override /problem: cloud_7

rounds: 500000
algorithm: {lr: 0.0005, decay: 0.3333333333333333, regularisation: 0.2, regularisation_decay: 0.25}
privacy: {round_epsilon: 1.0986122886681098, delta: 0.05}  # ln 3
tuned:
  - when: {algorithm.variant: tight}
    set:
      algorithm.lr: 0.003
      algorithm.decay: 0.1
      algorithm.regularisation: 0.002
      algorithm.regularisation_decay: 0.075
      algorithm.dual_scale: 6.0
      algorithm.average: 0.5

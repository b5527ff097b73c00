# @package _global_
# The ten-agent problem of Hale and Egerstedt's journal paper.
defaults:
  - override /algorithm: cloud
  - override /problem: cloud_10

rounds: 100000
privacy: {round_epsilon: 0.6931471805599453, delta: 0.01, distribution: gaussian}  # ln 2
tuned:
  - when: {algorithm.variant: tight}
    set: {algorithm.average: 0.3}

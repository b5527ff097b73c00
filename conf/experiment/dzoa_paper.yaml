# @package _global_
# The D-ZOA paper's lasso. Its f_k is twice ours, so its rho, c1 and L are halved.
defaults:
  - override /algorithm: dzoa
  - override /problem: lasso
  - override /data: synthetic
  - override /topology: chord_ring

algorithms: [dzoa, dp_admm]
agents: 5
rounds: 200
problem: {l1: 0.005, intercept: false}
privacy: {round_epsilon: 0.15, delta: 1.0e-3, clip: 0.5}
tuned:
  - when: {algorithm.name: admm}
    set: {algorithm.rho: 2.0, privacy.round_epsilon: null}
  - when: {algorithm.name: dzoa}
    set: {algorithm.rho: 2.0, algorithm.lipschitz: 0.5}

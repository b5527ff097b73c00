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
  # From recipes/tune.py, over 100 trials of seed 100. A later entry overrides an earlier one.
  - when: {algorithm.name: dp_admm, privacy.round_epsilon: 0.95}
    set: {privacy.clip: 0.35, algorithm.lr: 1.0, algorithm.rho: 0.323, algorithm.decay: 0}
  - when: {algorithm.name: curator, privacy.round_epsilon: 0.95}
    set: {algorithm.lr: 2.8, algorithm.average: 0.9, algorithm.decay: 1}
  - when: {algorithm.name: dp_dzoa, privacy.round_epsilon: 0.95, privacy.noise: independent}
    set: {privacy.clip: 0.424, algorithm.lr: 2.36, algorithm.rho: 0.254}
  - when: {algorithm.name: dp_dzoa, privacy.round_epsilon: 0.95, privacy.noise: cancelling}
    set: {algorithm.lr: 2.86, algorithm.rho: 0.3, privacy.ratio: 2.36}
  - when: {algorithm.name: dp_dzoa, privacy.round_epsilon: 0.95, privacy.noise: cancelling, privacy.adversary: eavesdropper}
    set: {algorithm.lr: 4.0, privacy.ratio: 2.0}
  - when: {algorithm.name: dgd, privacy.round_epsilon: 0.95, privacy.noise: cancelling}
    set: {privacy.clip: 0.424, algorithm.lr: 1.4, algorithm.average: 0.75, algorithm.adapt_first: true, algorithm.gossip_steps: 5}
  - when: {algorithm.name: dp_admm, privacy.round_epsilon: 0.15}
    set: {privacy.clip: 0.125, algorithm.lr: 0.35, algorithm.rho: 0.28, algorithm.average: 0.3, algorithm.decay: 0}
  - when: {algorithm.name: curator, privacy.round_epsilon: 0.15}
    set: {privacy.clip: 0.25, algorithm.lr: 0.847, algorithm.average: 0, algorithm.decay: 1}
  - when: {algorithm.name: dp_dzoa, privacy.round_epsilon: 0.15, privacy.noise: independent}
    set: {privacy.clip: 0.125, algorithm.lr: 1.0, algorithm.rho: 0.3, algorithm.average: 0.3, algorithm.decay: 0.5}

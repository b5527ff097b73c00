# @package _global_
# What make demo runs.
defaults:
  - override /algorithm: dp_dzoa
  - override /problem: logistic
  - override /data: breast_cancer

algorithms: [admm, dzoa, dp_admm, dp_dzoa]
agents: 5
rounds: 100
problem: {l2: 0.05}
privacy: {epsilon: 2.0}
tuned:
  - when: {algorithm.name: admm}
    set: {privacy.epsilon: null}

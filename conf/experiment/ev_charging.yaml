# @package _global_
# Han, Topcu and Pappas's 100,000 vehicles, in 100 groups.
defaults:
  - override /algorithm: dp_pgd
  - override /problem: ev_charging

rounds: 6
privacy: {epsilon: 0.1}

defaults:
  - dptorch_schema
  - algorithm: admm
  - problem: lasso
  - data: synthetic
  - topology: ring
  - _self_
  - experiment: null

defaults:
  - dptorch_schema
  - algorithm: auto
  - problem: lasso
  - data: synthetic
  - topology: ring
  - compression: none
  - _self_
  - experiment: null

defaults:
  - paper
  - _self_

subcarriers: 16

defaults:
  - paper
  - _self_

irs_bits: 1
analog_bits: 3

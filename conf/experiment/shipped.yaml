# @package _global_
# The training of residual_v1 and unfolded_v1, on continuous and few-bit hardware in turn.
variants:
  - {}
  - {irs_bits: 1, analog_bits: 3}
  - {}
  - {irs_bits: 2, analog_bits: 2}
  - {}
  - {subcarriers: 4}
  - {irs_bits: 1, analog_bits: 1}
  - {}
  - {irs_bits: 3, analog_bits: 4}
validation_samples: 512
trainer:
  max_steps: 2400
  val_check_interval: 200
optimizer:
  half_life_steps: 600

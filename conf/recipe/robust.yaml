# @package _global_
# It is validated and tested at angle errors of up to 10 degrees. Training also takes other errors and sizes.
defaults:
  - override /schedule: cosine

data:
  angle_error_deg: 10.0
  samples: 1000
baseline: converged
train_power_dbm: [30, 50]
validation_power_dbm: null
variants:
  - {}
  - {angle_error_deg: 5}
  - {angle_error_deg: 15, gain_error: 0.3}
  - {angle_error_deg: 3}
  - {angle_error_deg: 6, irs: [28, 28]}
  - {angle_error_deg: 1, gain_error: 0.9}
  - {angle_error_deg: 7, irs: [10, 12]}
optimizer:
  learning_rate: 0.008
trainer:
  max_steps: 1400
  val_check_interval: 100

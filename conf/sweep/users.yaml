# @package _global_
defaults:
  - override /system: single_antenna

model: [zero_forcing, wmmse, random_irs, no_irs, multiuser, converged]

sweep:
  name: users
  key: data.users
  values: [1, 2, 3, 4, 6]
  label: Users
  scale: linear

data:
  samples: 300

system:
  power_dbm: 60.0

# @package _global_
defaults:
  - override /data: geometry
  - override /system: single_antenna

model: [expert, unfolded, converged]

sweep:
  name: bandwidth
  key: system.bandwidth_hz
  values: [1.0e+8, 2.0e+8, 5.0e+8, 1.0e+9, 2.0e+9, 4.0e+9]
  label: Bandwidth (Hz)
  scale: log

system:
  irs: [32, 32]
  subcarriers: 16
  squint: true

data:
  samples: 32

# @package _global_
defaults:
  - override /data: geometry
  - override /system: single_antenna

model: [expert, unfolded, converged]

sweep:
  name: size
  key: system.irs
  values: [[8, 8], [16, 16], [32, 32], [64, 64], [128, 128]]
  label: IRS elements, $M$
  scale: log

data:
  samples: 32
  wavefront: spherical

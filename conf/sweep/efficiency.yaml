# @package _global_
defaults:
  - override /data: geometry

model: [unfolded, general, converged]

objective:
  name: energy_efficiency
  amplifier: 0.4
  circuit_w: 2.0
  element_w: 0.005

sweep:
  name: efficiency
  key: system.irs
  values: [[2, 2], [4, 4], [8, 8], [12, 12], [16, 16], [24, 24], [32, 32]]
  label: IRS elements, $M$
  scale: log

data:
  samples: 100

# @package _global_
defaults:
  - override /system: sub_connected
  - override /data: synthetic

task: sub_connected
data:
  samples: 1000
benchmark:
  description: "The setting of hong2022 with sub-connected arrays: each of four RF chains drives a quarter of the antennas."
  models: [expert, subspace, aligned+sic, aligned+sohrabi_yu, elementwise+sohrabi_yu, residual, unfolded, converged]
  learner: unfolded
  key: system.power_dbm
  points: [40, 60]

# @package _global_
defaults:
  - override /system: paper
  - override /data: synthetic

task: csi_error
data:
  angle_error_deg: 10.0
  samples: 2000
benchmark:
  description: The setting of hong2022, where every model designs from angles that are off by up to 10 degrees.
  models: [no_irs, expert, mo, subspace, unfolded, converged, robust, sample_average]
  learner: robust
  key: system.power_dbm
  points: [40, 60]

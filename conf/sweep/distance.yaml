# @package _global_
defaults:
  - override /data: geometry

model: [expert, random_irs, no_irs, subspace, unfolded, converged]

sweep:
  name: distance
  key: data.user_distance_m
  values: [20, 30, 40, 45, 48, 50, 52, 55, 60, 70]
  label: Distance of the user (m); the IRS is at 50
  scale: linear

data:
  samples: 1000

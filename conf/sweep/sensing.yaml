# @package _global_
model: [expert, general, converged]

system:
  power_dbm: 50

metrics:
  sensing_gain:
    name: beampattern_gain
    azimuth_deg: 30

sweep:
  name: sensing
  key: constraints.sensing_gain.at_least
  values: [1, 8, 16, 32, 48, 56, 62]
  label: Least beampattern gain

figure:
  x: sensing_gain

data:
  samples: 100

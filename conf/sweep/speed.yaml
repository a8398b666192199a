# @package _global_
# Tracking, with the models' own two slots a frame. The tracker's weights are those for 1 to 15 m/s.
defaults:
  - override /system: tracking
  - override /data: tracking

model: [active_tracking, neighbours, tracker, subspace]

sweep:
  name: speed
  key: data.speed_mps
  values: [0, 2, 5, 10, 15, 20]
  label: null
  scale: linear

data:
  samples: 100

# @package _global_
defaults:
  - override /system: paper
  - override /data: munich_site

task: munich_blocked
system:
  power_dbm: 30.0
data:
  block_direct: true
  split: test
pilots:
  slots: 16
  symbols: 64
benchmark:
  description: The test users of the ray-traced Munich site, without their direct link, at 30 dBm.
  models: [beam_sweep, bayesian_pursuit, site_codebook, pilot_network, active_munich, converged]
  learner: pilot_network
  key: pilots.slots
  points: [8, 16]

# @package _global_
# A link that claims to be coherent, on the Munich site with its direct link blocked.
defaults:
  - override /data: munich_site

model: [site_codebook, bayesian_pursuit, active_munich, converged]

sweep:
  name: drift
  key: pilots.drift_deg
  values: [0, 5, 10, 20, 30, 60, 90]
  label: Drift of the phase in one slot (degrees)
  scale: linear

system:
  power_dbm: 30

data:
  block_direct: true
  split: test
  samples: 500

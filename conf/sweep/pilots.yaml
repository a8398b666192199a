# @package _global_
model: [beam_sweep, bayesian_pursuit, active, converged]

sweep:
  name: pilots
  key: pilots.slots
  values: [2, 4, 8, 16, 32, 64]
  label: Pilot slots
  scale: log

data:
  samples: 500

# @package _global_
model: [expert, random_irs, no_irs, mo, gmd, subspace, residual, unfolded, converged]

sweep:
  name: power
  key: system.power_dbm
  values: [20, 25, 30, 35, 40, 45, 50, 55, 60]
  label: Transmit power (dBm)
  scale: linear

data:
  samples: 1000

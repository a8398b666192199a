# @package _global_
model: [expert, random_irs, no_irs, mo, gmd, subspace, residual, unfolded, converged]

sweep:
  name: ofdm64
  key: system.power_dbm
  values: [20, 30, 40, 50, 60]
  label: Transmit power (dBm)
  scale: linear

data:
  samples: 250

system:
  subcarriers: 64

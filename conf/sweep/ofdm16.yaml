# @package _global_
model: [expert, random_irs, no_irs, mo, gmd, subspace, residual, unfolded, converged]

sweep:
  name: ofdm16
  key: system.power_dbm
  values: [20, 30, 40, 50, 60]
  label: Transmit power (dBm)
  scale: linear

data:
  samples: 500

system:
  subcarriers: 16

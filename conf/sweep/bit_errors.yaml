# @package _global_
model: [expert, aligned+omp, aligned+omp+equal_power, gmd]

metrics:
  BER:
    name: bit_error_rate
    qam: 16

sweep:
  name: bit_errors
  key: system.power_dbm
  values: [50, 60, 70, 80, 90]
  label: Transmit power (dBm)
  scale: linear

data:
  samples: 2000

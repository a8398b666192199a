# @package _global_
# Three users from pilots, in the setting of Jiang, Cheng and Yu (IEEE JSAC 2021).
defaults:
  - override /system: rician_site
  - override /data: rician_site

model: [ls, lmmse, active_rician_site, converged]

sweep:
  name: estimation
  key: pilots.slots
  values: [3, 5, 10, 20, 40, 101]
  label: Pilot slots of three symbols
  scale: log

pilots:
  symbols: 3
  uplink_snr_db: 115

data:
  samples: 100

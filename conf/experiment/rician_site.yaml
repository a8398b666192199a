# @package _global_
# Three users from nine pilot symbols, in the setting of Jiang, Cheng and Yu (IEEE JSAC 2021).
defaults:
  - pilots
  - override /system: rician_site
  - override /data: rician_site
  - _self_

data:
  samples: 300
pilots:
  slots: 3
  symbols: 3
  uplink_snr_db: 115
validation_samples: 128
trainer:
  max_steps: 40
  val_check_interval: 4
  log_every_n_steps: 1

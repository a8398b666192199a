# @package _global_
# The sum rate of three users in Jiang, Cheng and Yu (IEEE JSAC 2021). A slot is three pilot symbols.
defaults:
  - override /system: rician_site
  - override /data: rician_site

task: jiang2021
data:
  samples: 1000
pilots:
  slots: 5
  symbols: 3
  uplink_snr_db: 115

# @package _global_
# The test users of the ray-traced Munich site, without their direct link.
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

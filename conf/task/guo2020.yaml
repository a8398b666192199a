# @package _global_
# Figure 4 of Guo, Liang, Chen and Larsson (IEEE TWC 2020), at 0 dBm.
defaults:
  - override /system: fixed_site
  - override /data: fixed_site

task: guo2020
data:
  samples: 1000

# @package _global_
# Figure 9 of Sohrabi, Jiang, Cui and Yu (IEEE JSAC 2022).
defaults:
  - override /system: two_hop
  - override /data: two_hop

task: sohrabi2022
data:
  samples: 10000
pilots:
  slots: 5
  symbols: 1

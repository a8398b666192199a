# @package _global_
# The setting of Hong, Park, Kim and Choi (IEEE TWC 2022).
defaults:
  - override /system: paper
  - override /data: synthetic

task: hong2022
data:
  samples: 2000

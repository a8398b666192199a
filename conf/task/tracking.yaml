# @package _global_
# Beam tracking of one moving user, with a few pilot slots in each frame.
defaults:
  - override /system: tracking
  - override /data: tracking

task: tracking
pilots:
  slots: 2
  symbols: 64

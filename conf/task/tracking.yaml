# @package _global_
defaults:
  - override /system: tracking
  - override /data: tracking

task: tracking
pilots:
  slots: 2
  symbols: 64
benchmark:
  description: One user who moves at 1 to 15 m/s, in 40 frames of 50 ms, of which the last 30 are scored.
  models: [active_tracking, neighbours, tracker, converged]
  learner: tracker
  key: pilots.slots
  points: [1, 2, 4]

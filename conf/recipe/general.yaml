# @package _global_
# It has few weights, and Converged, which it is held against, takes a tenth of a second a channel.
data:
  samples: 256
validation_samples: 128
optimizer:
  half_life_steps: 100
trainer:
  max_steps: 300
  val_check_interval: 50
  gradient_clip_val: 0.02

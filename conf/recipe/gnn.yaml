# @package _global_
defaults: [network, _self_]

validation_samples: 8192   # its last steps gain less than a small sample can tell
optimizer:
  learning_rate: 0.001
trainer:
  max_steps: 36000
  val_check_interval: 2000

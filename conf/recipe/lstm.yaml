# @package _global_
defaults: [network, _self_]

data:
  batch_size: 256
optimizer:
  learning_rate: 0.003
trainer:
  max_steps: 15000
  val_check_interval: 2000

# @package _global_
defaults: [network, _self_]

data:
  batch_size: 32
trainer:
  max_steps: 4000
  val_check_interval: 500

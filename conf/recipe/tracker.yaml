# @package _global_
defaults: [network, _self_]

data:
  batch_size: 32
  samples: 200
validation_samples: 64
optimizer:
  learning_rate: 0.02
trainer:
  max_steps: 300
  val_check_interval: 100
  log_every_n_steps: 10

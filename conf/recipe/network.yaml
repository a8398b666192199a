# @package _global_
# A network learns everything, so it needs many steps at one power, and a learning rate that decays to zero.
defaults:
  - override /schedule: cosine

data:
  batch_size: 128
  samples: 1000
train_power_dbm: null
validation_samples: 512
optimizer:
  learning_rate: 0.002
trainer:
  max_steps: 7000
  val_check_interval: 1000
  gradient_clip_val: 1.0
  log_every_n_steps: 50

# @package _global_
# Teach active sensing where the paths of the chosen data tend to be, at system.power_dbm.
model:
  name: active
data:
  batch_size: 64
train_power_dbm: null
validation_samples: 256
trainer:
  max_steps: 300
  gradient_clip_val: 5.0
optimizer:
  learning_rate: 0.05
  half_life_steps: 100

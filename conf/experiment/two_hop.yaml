# @package _global_
# Active sensing in the setting of Sohrabi, Jiang, Cui and Yu (IEEE JSAC 2022), with learned probes.
defaults:
  - override /system: two_hop
  - override /data: two_hop
  - override /schedule: cosine

model:
  name: active_two_hop
data:
  batch_size: 192
train_power_dbm: null
validation_samples: 2048
trainer:
  max_steps: 3000
  val_check_interval: 3000
  gradient_clip_val: 5.0
optimizer:
  learning_rate: 0.03

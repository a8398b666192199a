# @package _global_
# Training for angles that are known to within 5 degrees.
model:
  hedge: true
data:
  angle_error_deg: 5.0
train_power_dbm: [30, 50]
trainer:
  max_steps: 800
optimizer:
  half_life_steps: 250

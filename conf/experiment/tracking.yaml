# @package _global_
# Teach Tracker a site and its users' motion. For your own tracks: data=file data.path=PATH data.frames=N
defaults:
  - override /system: tracking
  - override /data: tracking

model:
  name: tracker

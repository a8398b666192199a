# @package _global_
# A design from pilots takes milliseconds a channel.
data:
  samples: 1000

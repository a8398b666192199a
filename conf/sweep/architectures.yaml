# @package _global_
model: [expert, aligned+sohrabi_yu, unfolded]

system:
  power_dbm: 40

# Only the table's objective: these designs maximise the rate.
objective:
  name: energy_efficiency
  amplifier: 0.4
  circuit_w: 2.0
  element_w: 0.005
  chain_w: 0.25
  shifter_w: 0.04

sweep:
  name: architectures
  key: [system.tx_analog, system.rx_analog]
  values: [sub_connected, fully_connected, digital]
  label: Architecture at both ends
  scale: category

data:
  samples: 1000

# @package _global_
defaults:
  - override /system: two_hop
  - override /data: two_hop

task: sohrabi2022
data:
  samples: 10000
pilots:
  slots: 5
  symbols: 1
benchmark:
  description: "Figure 9 of Sohrabi, Jiang, Cui and Yu (IEEE JSAC 2022): one antenna at each end, and one pilot a slot."
  models: [lmmse, lstm, pilot_network, active_two_hop, converged]
  learner: pilot_network
  score: mean gain
  unit: dB
  key: pilots.slots
  points: [3, 5]
  published:
    - {name: LMMSE, csi: fixed pilots, figures: {3: 23.89, 5: 25.45, 9: 28.21}}
    - {name: DNN, csi: fixed pilots, figures: {3: 32.05, 5: 34.28, 9: 35.00}}
    - {name: LSTM, csi: adaptive pilots, figures: {3: 32.96, 5: 34.60, 9: 35.03}}
    - {name: optimum, csi: perfect, figures: {3: 35.65, 5: 35.65, 9: 35.65}}
  optimum: 35.65

# @package _global_
defaults:
  - override /system: rician_site
  - override /data: rician_site

task: jiang2021
data:
  samples: 1000
pilots:
  slots: 5
  symbols: 3
  uplink_snr_db: 115
benchmark:
  description: Three users in the setting of Jiang, Cheng and Yu (IEEE JSAC 2021). A slot is three pilot symbols.
  models: [lmmse, gnn, pilot_network, active_rician_site, risnet, converged]
  learner: pilot_network
  score: sum rate
  key: pilots.slots
  points: [3, 5]
  published:
    - {name: GNN, csi: fixed pilots, figures: {1: 2.970, 2: 3.657, 3: 4.101, 4: 4.665, 5: 4.861, 10: 5.242, 20: 5.294}}

# @package _global_
defaults:
  - override /system: fixed_site
  - override /data: fixed_site

task: guo2020
data:
  samples: 1000
benchmark:
  description: "Figure 4 of Guo, Liang, Chen and Larsson (IEEE TWC 2020): four users with perfect CSI, at 0 dBm."
  models: [no_irs, random_irs, risnet, wmmse, multiuser, converged]
  learner: risnet
  score: weighted sum rate
  unit: nats
  published:
    - {name: block coordinate descent, csi: perfect, figures: 0.9351}
  optimum: 0.9594   # of Converged, on the 100 channels that the authors stored

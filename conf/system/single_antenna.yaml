defaults:
  - paper
  - _self_

rx: [1, 1]
rx_chains: 1
streams: 1

# The hardware and link budget of Sohrabi, Jiang, Cui and Yu (IEEE JSAC 2022).
defaults:
  - single_antenna
  - _self_

tx: [1, 1]
irs: [8, 8]
tx_chains: 1
power_dbm: 0.0
noise_dbm: 0.0

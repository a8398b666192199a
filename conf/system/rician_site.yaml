# The hardware and link budget of Jiang, Cheng and Yu (IEEE JSAC 2021). Their pilots are
# pilots.uplink_snr_db=115 pilots.symbols=3.
defaults:
  - single_antenna
  - _self_

tx: [8, 1]
irs: [10, 10]
tx_chains: 8
power_dbm: 20.0
noise_dbm: -85.0

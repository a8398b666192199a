# One antenna at each end. With data=tracking, perfect CSI gives about 7 bit/s/Hz.
defaults:
  - single_antenna
  - _self_

tx: [1, 1]
tx_chains: 1
power_dbm: 58.0

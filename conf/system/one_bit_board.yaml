# A 16 x 16 one-bit surface between single antennas, as most testbeds have.
defaults:
  - single_antenna
  - _self_

tx: [1, 1]
tx_chains: 1
irs_bits: 1
power_dbm: 0.0

# The hardware and link budget of Guo, Liang, Chen and Larsson (IEEE TWC 2020).
defaults:
  - single_antenna
  - _self_

tx: [4, 1]
irs: [100, 1]
bandwidth_hz: 180.0e+3
power_dbm: 0.0
noise_dbm: -117.447   # -170 dBm/Hz over that band

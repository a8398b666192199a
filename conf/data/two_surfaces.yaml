# Two surfaces in series, with lines of sight of 1, 100 and 15 m, and no other way from the TX to the user.
# They share the columns of system.irs evenly.
defaults:
  - geometry
  - _self_

samples: 100
block_direct: true
tx_position_m: [0.0, -1.0, 0.0]
tx_orientation_deg: [90.0, 0.0, 0.0]
user_center_m: [100.0, -15.0, 0.0]
user_region_m: [2.0, 2.0, 0.0]
exponent: 2.0
paths: 1
surfaces:
  - {position_m: [0.0, 0.0, 0.0], orientation_deg: [-30.0, 0.0, 0.0], sees_users: false}
  - {position_m: [100.0, 0.0, 0.0], orientation_deg: [-110.0, 0.0, 0.0], sees_tx: false}

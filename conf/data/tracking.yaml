# Users who walk or drive in front of the IRS, with no direct link. They start 10 to 50 m from it.
defaults:
  - geometry
  - _self_

samples: 500
frames: 40
warmup_frames: 10
block_direct: true
tx_position_m: [10.0, -10.0, 10.0]
irs_position_m: [0.0, 0.0, 6.0]
irs_orientation_deg: [0.0, 0.0, 0.0]
user_center_m: [27.0, 0.0, 1.5]
user_region_m: [34.0, 46.0, 0.0]
speed_mps: [1.0, 15.0]
frame_s: 0.05

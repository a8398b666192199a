source: geometry
samples: 10000        # test channels

# The fields of irstorch.Geometry. Triples are [x, y, z], [yaw, pitch, roll] or [tr, ti, ir].
tx_position_m: [0.0, 0.0, 10.0]
irs_position_m: [50.0, 6.0, 4.0]
user_center_m: [45.0, 0.0, 1.5]
user_region_m: [4.0, 4.0, 0.0]
user_distance_m: null       # takes the place of the centre's x
tx_orientation_deg: [0.0, 0.0, 0.0]
irs_orientation_deg: [-90.0, 0.0, 0.0]
rx_orientation_deg: null    # null turns each user a random way
carrier_hz: null            # null is system.carrier_hz
exponent: [3.5, 2.0, 2.0]
extra_loss_db: [30.0, 0.0, 0.0]
k_factor: [1.0, 10.0, 10.0]
paths: 8
angle_spread_deg: 15.0
delay_spread_s: 20.0e-9
wavefront: null             # plane; spherical, for the near field; null decides from the sizes
speed_mps: 0.0              # or [low, high]; with data.frames, users move in straight lines
frame_s: 1.0e-3
surfaces: null              # several in place of the one IRS: a list of {position_m, orientation_deg, size, sees_tx, sees_users}
in_series: true             # each of those also reflects onto those further from the TX

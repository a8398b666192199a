# 3GPP TR 38.901, drawn by Sionna. It needs the extra irstorch[sionna].
source: tr38901
samples: 200          # test channels

# The fields of irstorch.TR38901.
scenario: umi                       # or uma, or inh
line_of_sight: [false, true, true]  # of [tr, ti, ir]; null follows the standard's probability
tx_position_m: [0.0, 0.0, 10.0]
irs_position_m: [50.0, 20.0, 6.0]
user_center_m: [50.0, 0.0, 1.5]
user_region_m: [20.0, 16.0, 0.0]
tx_orientation_deg: [0.0, 0.0, 0.0]
irs_orientation_deg: [-90.0, 0.0, 0.0]
speed_mps: 0.0                      # or [low, high]; with data.frames
frame_s: 1.0e-3

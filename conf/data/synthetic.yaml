source: synthetic
samples: 10000        # test channels

# The fields of irstorch.SalehValenzuela. A tap lasts 1 / system.bandwidth_hz.
paths: 8
rays: 1
angle_spread_deg: 10.0
angle_range: 1.0
ti_distance_m: [50.0, 60.0]
ir_distance_m: [10.0, 20.0]
tr_shortfall_m: [0.0, 10.0]
los_intercept_db: 61.4
los_exponent: 2.0
los_shadowing_db: 5.8
nlos_intercept_db: 72.0
nlos_exponent: 2.92
nlos_shadowing_db: 8.7
penetration_db: 40.1

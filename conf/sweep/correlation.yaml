# No model runs: this measures how alike the responses of a direct and a TX-IRS path are.
name: correlation
key: system.tx
values: [[2, 2], [4, 4], [6, 6], [8, 8], [12, 12], [16, 16], [24, 24], [32, 32]]
label: Transmit antennas, $N_t$
scale: log

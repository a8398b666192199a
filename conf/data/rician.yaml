source: rician
samples: 10000        # test channels

# The fields of irstorch.Rician. Without path loss, set the link budget with system.snr_db.
k_factor: 3.0         # linear, for all links or as [tr, ti, ir]; 0 is Rayleigh
path_loss_db: 0.0     # likewise
irs_correlation: 0.0  # between neighbouring elements, from 0 to 1; or isotropic
taps: 4               # of the scattered part, in OFDM

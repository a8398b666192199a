# @package data
# What every choice of data takes.
batch_size: null      # null: chosen to fit memory in evaluation, 64 in training
split: null           # null is test; with save.channels=true, train stores channels to train on
block_direct: false   # take away the TX-RX link
users: null           # serve groups of this many users
weights: null         # in the sum rate, one for each user of a group
sides: null           # one for each user of a group: 0 in front of the surface, 1 behind it
gain_error: 0.0       # estimation error of paths: models see the estimate, rates use the truth
angle_error_deg: 0.0  # the largest error of each angle in that estimate
nmse: 0.0             # white estimation error, as a normalised mean squared error, linear; paths become matrices
frames: null          # make each sample a track of this many frames; in a file they are consecutive
correlation: 0.0      # of a fading model's scattered part, from frame to frame
delay_frames: 0       # models that are given CSI get that of an earlier frame
warmup_frames: 0      # the first frames of a track are run, and not scored
coupling: null        # of the IRS's elements: dipoles, or a Touchstone or array file; data.coupling.FIELD= sets an argument

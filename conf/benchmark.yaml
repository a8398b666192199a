# @package benchmark
# What a task fixes beside its system, data and pilots.
description: ""       # one sentence, for the leaderboard
models: [expert, random_irs, no_irs, subspace, residual, unfolded]   # that an evaluation runs by default
learner: null         # the model that a training run takes by default
score: rate           # what the task's score is called
unit: bit/s/Hz        # of that score: bit/s/Hz or nats for the mean rate, or dB for the mean SNR
key: null             # the one setting that may vary
points: []            # the values of that setting that an evaluation goes through
published: []         # each as {name, csi, figures}, with a figure for each value of the key
optimum: null         # the score with perfect CSI on the paper's own channels; models then rank by their gap

# The channels of Jiang, Cheng and Yu (IEEE JSAC 2021). They go with system=rician_site.
source: rician_site
samples: 300          # test groups
users: 3
k_factor: 10.0

# The four users of Guo, Liang, Chen and Larsson (IEEE TWC 2020). They go with system=fixed_site.
source: fixed_site
samples: 1000         # test groups
users: 4
weights: [0.2745, 0.2179, 0.2336, 0.2740]
k_factor: 10.0

# The channels of Sohrabi, Jiang, Cui and Yu (IEEE JSAC 2022). They go with system=two_hop.
source: two_hop
samples: 10000        # test channels
k_factor: 10.0

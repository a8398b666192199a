# @package _global_
model: [expert, random_irs, no_irs, mo, gmd, subspace, residual, unfolded, converged]

sweep:
  name: paths
  key: data.paths
  values: [2, 4, 6, 8, 10, 12]
  label: Paths in each link
  scale: linear

data:
  samples: 1000

# @package _global_
model: [expert, random_irs, no_irs, mo, gmd, subspace, residual, unfolded, converged]

sweep:
  name: angles
  key: data.angle_range
  values: [0.1, 0.2, 0.4, 0.6, 0.8, 1.0]
  label: Angular range, $\nu$
  scale: linear

data:
  samples: 1000

# @package _global_
model: [expert, random_irs, no_irs, mo, gmd, subspace, residual, unfolded, converged]

sweep:
  name: elements
  key: system.irs
  values: [[4, 4], [8, 8], [12, 12], [16, 16], [24, 24], [32, 32]]
  label: IRS elements, $M$
  scale: log

data:
  samples: 1000

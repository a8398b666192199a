# @package _global_
model: [expert, random_irs, no_irs, mo, gmd, subspace, residual, unfolded, converged, robust]

sweep:
  name: csi_error
  key: [data.gain_error, data.angle_error_deg]
  values: [0.0, 0.25, 0.5, 0.75, 1.0]
  label: Estimation error, $\rho$ (relative gain, and degrees)
  scale: linear

data:
  samples: 1000

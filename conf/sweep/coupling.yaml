# @package _global_
model: [random_irs, unfolded, general, converged]

system:
  irs: [8, 8]
  power_dbm: 70

data:
  samples: 50
  block_direct: true
  coupling: dipoles

sweep:
  name: coupling
  key: system.irs_spacing
  values: [0.25, 0.35, 0.5, 0.7, 1.0]
  label: IRS pitch (wavelengths)

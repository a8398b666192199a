# @package _global_
model: [expert, random_irs, no_irs, mo, gmd, subspace, residual, unfolded, converged]

sweep:
  name: bits
  key: [system.irs_bits, system.analog_bits]
  values: [1, 2, 3, 4, null]
  label: Bits of each IRS and analog phase shifter
  scale: category

data:
  samples: 1000

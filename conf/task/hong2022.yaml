# @package _global_
defaults:
  - override /system: paper
  - override /data: synthetic

task: hong2022
data:
  samples: 2000
benchmark:
  description: "The setting of Hong, Park, Kim and Choi (IEEE TWC 2022): hybrid MIMO with perfect CSI."
  models: [no_irs, random_irs, expert, gmd, mo, subspace, aligned+omp, aligned+pe_altmin, aligned+mo_altmin,
           aligned+sohrabi_yu, sdr+pe_altmin, elementwise+pe_altmin, residual, unfolded, converged]
  learner: unfolded
  key: system.power_dbm
  points: [40, 60]

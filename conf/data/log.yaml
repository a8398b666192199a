# The channel that fits a log of patterns and readings. At 0 dBm, its received power is the reading.
defaults:
  - override /system@_global_.system: one_bit_board

source: log
path: ???             # a CSV file, or a file of arrays
names: null           # the file's own headings, as {pattern: cfg, power_dbm: S21}
where: null           # keep the rows with these values, as {angle: 30}
board: null           # the hardware's [columns, rows], if blocks of it count as one element of system.irs

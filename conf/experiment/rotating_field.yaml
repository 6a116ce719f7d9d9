# @package _global_
# The rate at which a field turns. The optimum is F = 625.
defaults:
  - override /system: rotating_field
  - override /noise: none
  - override /time: coarse

unknowns: [nu]
time:
  dt: 0.05
  total: 5.0

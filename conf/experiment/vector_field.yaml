# @package _global_
# Three components of a field at once. The optimum is Tr F⁻¹ = 3/(4T²).
defaults:
  - override /system: vector_field
  - override /noise: none
  - override /time: coarse
  - override /objective: qfim

time:
  dt: 0.5
  total: 5.0

# @package _global_
# Xu et al. 2019, Fig. 2d-f
defaults:
  - override /noise: dephasing
  - override /pulse: square
  - override /time: coarse

time:
  total: 10.0

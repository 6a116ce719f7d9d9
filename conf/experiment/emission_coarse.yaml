# @package _global_
# Xu et al. 2019, Fig. 4d-f
defaults:
  - override /noise: emission
  - override /pulse: square
  - override /time: coarse

time:
  total: 20.0

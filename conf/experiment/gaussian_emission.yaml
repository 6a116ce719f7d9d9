# @package _global_
# Xu et al. 2019, Fig. 6d-f
defaults:
  - override /noise: emission
  - override /pulse: gaussian
  - override /time: coarse

time:
  total: 10.0

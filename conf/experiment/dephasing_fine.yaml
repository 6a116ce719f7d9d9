# @package _global_
# Xu et al. 2019, Fig. 2a-c
defaults:
  - override /noise: dephasing
  - override /pulse: square
  - override /time: fine

time:
  total: 5.0

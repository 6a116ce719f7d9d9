# @package _global_
# Xu et al. 2019, Fig. 4a-c
defaults:
  - override /noise: emission
  - override /pulse: square
  - override /time: fine

time:
  total: 10.0

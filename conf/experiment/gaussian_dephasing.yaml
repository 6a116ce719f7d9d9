# @package _global_
# Xu et al. 2019, Fig. 6a-c
defaults:
  - override /noise: dephasing
  - override /pulse: gaussian
  - override /time: coarse

time:
  total: 10.0

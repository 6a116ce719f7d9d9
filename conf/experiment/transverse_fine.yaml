# @package _global_
# Xu et al. 2019, Fig. S3. The text gives no T; 10 is our choice.
defaults:
  - override /noise: dephasing
  - override /pulse: square
  - override /time: fine

noise:
  theta: pi/2
time:
  total: 10.0

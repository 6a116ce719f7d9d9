# @package _global_
# Twisting can entangle the spins: F = 4,000 without control, and the Heisenberg limit is 160,000.
defaults:
  - override /system: spin_squeezing
  - override /noise: none
  - override /time: coarse

pulse:
  max_amplitude: 2.0
time:
  dt: 0.2
  total: 10.0

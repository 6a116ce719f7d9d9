# @package _global_
# 20 spins with one-axis twisting. Each spin decays and dephases on its own.
defaults:
  - override /system: spins
  - override /noise: combined
  - override /time: coarse

system:
  spins: 20
  drift: 0.05*Jz**2
noise:
  models:
    - {name: emission, gamma_plus: 0.02}
    - {name: dephasing, gamma: 0.01, theta: 0.0}
pulse:
  max_amplitude: 2.0
time:
  dt: 0.2
  total: 10.0

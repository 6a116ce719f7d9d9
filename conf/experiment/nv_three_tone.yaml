# @package _global_
# Three tones beside the line of carbon-13, as measured by Hernández-Gómez et al.
defaults:
  - override /system: nv_three_tone
  - override /noise: combined
  - override /time: coarse

noise:
  models:
    - {name: spectral_line, sigma: 0.148, center: 2.7156, width: 0.0264}
    - {name: dephasing, gamma: 0.00119, theta: 0.0}
pulse:
  max_norm: pi/0.16
  max_amplitude: ${pulse.max_norm}
time:
  dt: 0.16
  total: 152.0
units:
  time: us
  control: rad/µs
  parameter: nT
  parameter_scale: 1e6/(2*pi*28.025)   # 28.025 MHz/mT

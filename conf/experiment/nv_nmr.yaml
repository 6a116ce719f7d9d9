# @package _global_
# Nanoscale NMR: the whole shot of nv_ac, for the strength of a line of random phase at 1 MHz.
defaults:
  - override /system: nv_nmr
  - override /noise: combined
  - override /time: coarse
  - override /objective: cfi

unknowns: [spectral_line.sigma]
noise:
  models:
    - {name: ornstein_uhlenbeck, sigma: 3.6, tau: 25.0}
    - {name: static, sigma: 0.1, controls: [x, y]}
    - {name: spectral_line, sigma: 0.15, center: 2*pi, width: 0.02}
objective:
  povm: Z
pulse:
  max_norm: 10*pi
  max_amplitude: ${pulse.max_norm}
time:
  dt: 0.05
  total: 8.0
units:
  time: us
  control: rad/µs
  parameter: nT
  parameter_scale: 1e6/(2*pi*28.025)   # 28.025 MHz/mT

# @package _global_
# Many NV centres, spread by 1 MHz, with half the drive of nv_ac.
defaults:
  - override /system: nv_ac
  - override /noise: combined
  - override /time: coarse

noise:
  models:
    - {name: ornstein_uhlenbeck, sigma: 3.6, tau: 25.0}
    - {name: static, sigma: 0.1, controls: [x, y]}
    - {name: static, sigma: 2*pi}
pulse:
  max_norm: 5*pi
  max_amplitude: ${pulse.max_norm}
time:
  dt: 0.05
  total: 8.0
units:
  time: us
  control: rad/µs
  parameter: nT
  parameter_scale: 1e6/(2*pi*28.025)   # 28.025 MHz/mT

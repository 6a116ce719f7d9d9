# @package _global_
# One NV centre in a bath of spins, with a drive that is uncertain by 10%.
defaults:
  - override /system: nv_ac
  - override /noise: combined
  - override /time: coarse

noise:
  models:
    - {name: ornstein_uhlenbeck, sigma: 3.6, tau: 25.0}
    - {name: static, sigma: 0.1, controls: [x, y]}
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

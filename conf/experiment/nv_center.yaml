# @package _global_
# Vector magnetometry with an NV centre, as in QuanEstimation's example.
defaults:
  - override /system: nv_center
  - override /noise: custom
  - override /time: coarse
  - override /objective: qfim

noise:
  jumps: [{operator: "kron(Sz, I)", rate: 2*pi/100}]
pulse:
  max_amplitude: 0.2
time:
  dt: 0.2
  total: 2.0

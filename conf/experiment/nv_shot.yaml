# @package _global_
# The whole shot of nv_ensemble: it starts in |0⟩, and is read along z.
defaults:
  - nv_ensemble
  - override /objective: cfi
  - _self_

system:
  probe: [1, 0]
objective:
  povm: Z
window:
  half_width: 0.25   # within one side of the fringe, which a fixed readout needs for an estimate

# @package _global_
# Two parameters that no one measurement serves perfectly; try algo.optimize_measurement=true.
defaults:
  - override /system: two_spin_coupling
  - override /noise: custom
  - override /objective: qfim

noise:
  jumps: [{operator: ZI, rate: 0.05}, {operator: IZ, rate: 0.05}]
time:
  total: 5.0

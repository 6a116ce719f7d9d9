# 40 spins as one spin j = 20, with one-axis twisting. They start unentangled, along x.
defaults: [base_custom, _self_]
drift: 0.05*Jz(20)**2
parameters:
  omega: {value: 1.0, generator: Jz(20)}
controls: {x: Jx(20), y: Jy(20)}
probe: spin_coherent(20, pi/2, 0)

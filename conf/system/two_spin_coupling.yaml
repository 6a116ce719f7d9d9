# Two spins, of which one frequency and the coupling are unknown: QuanEstimation's XX example.
defaults: [base_custom, _self_]
drift: ZI
parameters:
  omega2: {value: 1.0, generator: IZ}
  g: {value: 0.1, generator: XX}
controls: {x1: XI, y1: YI, z1: ZI, x2: IX, y2: IY, z2: IZ}
probe: [1, 0, 0, 1]

# A field B·σ on a qubit that is entangled with an idle ancilla. u = −B gives F = 4T² for each axis.
defaults: [base_custom, _self_]
parameters:
  Bx: {value: 0.6, generator: XI}
  By: {value: 0.5, generator: YI}
  Bz: {value: 0.4, generator: ZI}
controls: {x: XI, y: YI, z: ZI}
probe: [1, 0, 0, 1]

# A field that turns at an unknown rate (Pang and Jordan 2017). Control makes F grow as B²T⁴.
defaults: [base_custom, _self_]
drift: -B*(cos(nu*t)*X + sin(nu*t)*Z)
parameters:
  B: {value: 1.0}
  nu: {value: 1.0}
controls: {x: X, y: Y, z: Z}
probe: [1, 1]

# The same as nv_ac, in the field of three tones of Hernández-Gómez et al.
defaults: [base_custom, _self_]
parameters:
  b:
    value: 0.0
    generator: (0.28854*cos(2*pi*0.115*t) + 0.33514*cos(2*pi*0.2125*t) + 0.37632*cos(2*pi*0.145*t))*Z/2
controls: {x: X/2, y: Y/2}
probe: [1, 1]

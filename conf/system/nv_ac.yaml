# Two levels of an NV centre in the rotating frame, in µs and rad/µs, in a field at 1 MHz.
defaults: [base_custom, _self_]
parameters:
  b:
    value: 0.0
    generator: cos(2*pi*t)*Z/2
controls: {x: X/2, y: Y/2}
probe: [1, 1]

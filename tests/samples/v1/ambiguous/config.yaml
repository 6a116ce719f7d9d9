format_version: 1
task: {name: evaluate, pulse_file: null}
system:
  name: qubit
  omega: 1.0
  controls: [x, y, z]
  probe: [1.0, 1.0]
noise:
  name: custom
  jumps:
  - {operator: (X + I*Y)/2, rate: 0.1, name: null}
pulse: {name: square, max_amplitude: 4.0}
time: {dt: 1.0, total: 2.0}
objective:
  name: cfi
  energy_penalty: 0.0
  slew_penalty: 0.0
  povm:
  - [0.0, 1.0]
  - [1.0, 0.0]
  readout_error: 0.0
window: {half_width: null, points: 2}
unknowns: null
seed: 0
checkpoint_seconds: 10.0
target: {precision: null, shots: 1}
tracking: {enabled: false, uri: null, experiment: qctrl}
experiment: none

format_version: 1
task: {name: evaluate, pulse_file: null}
system:
  name: qubit
  omega: 1.0
  controls: [x, y, z]
  probe: [1.0, 1.0]
noise: {name: dephasing, qubits: null, gamma: 0.1, theta: 0.7853981633974483, phi: 0.0}
pulse: {name: square, max_amplitude: 4.0}
time: {dt: 1.0, total: 3.0}
objective: {name: qfi, energy_penalty: 0.0, slew_penalty: 0.0}
window: {half_width: null, points: 3}
unknowns: null
seed: 0
checkpoint_seconds: 10.0
target: {precision: null, shots: 1}
tracking: {enabled: false, uri: null, experiment: qctrl}
experiment: none

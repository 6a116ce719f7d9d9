format_version: 1
task: {name: optimize}
algo:
  name: a3c
  epochs: 6
  workers: 1
  episodes: 4
  mirrored: true
  observation: sensitivity
  reward: gain
  eta: 1.001
  final_weight: 10.0
  action_unit: natural
  trunk: []
  head: [4]
  shrink: 0.0
  initial_weights: scaled
  sigma: [1.5, 0.4]
  learning_rate: 0.1
  final_rate_fraction: 0.02
  discount: 1.0
  gae_lambda: 1.0
  normalize_advantages: true
  entropy_weight: 0.0
  max_gradient_norm: 40.0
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

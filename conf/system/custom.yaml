# H = drift + Σ value × generator + Σ u_k controls_k. Copy this file, or override its keys.
defaults: [base_custom, _self_]
drift: null
parameters: {}   # as omega: {value: 1.0, generator: "0.5*ZI + 0.5*IZ"}
controls: ???    # as {x1: XI, x2: IX}
probe: ???       # a ket, which is normalised, or a density matrix

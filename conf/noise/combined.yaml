# Several noise models at once.
defaults: [base_combined, _self_]
models: []   # as [{name: dephasing, gamma: 0.05}, {name: emission}]

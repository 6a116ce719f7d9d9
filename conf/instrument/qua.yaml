# The waveform and pulse entries of a Quantum Machines configuration, as qua_config.json.
defaults: [base_qua, _self_]
full_scale: null     # the control amplitude at 0.5 V; null: from a fitted Rabi scan
max_samples: 65000   # the waveform memory of an element

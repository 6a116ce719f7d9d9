# A Blackman window in each step, with its peak free.
defaults: [base_blackman, _self_]
max_amplitude: 4.0

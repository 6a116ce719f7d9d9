# A exp(−((t − t_centre)/width)²) in each step, with A and the width free.
defaults: [base_gaussian, _self_]
max_amplitude: 4.0
min_width: 0.1   # in units of time.dt
max_width: 2.0

# Constant within each step.
defaults: [base_square, _self_]
max_amplitude: 4.0   # or a list with one for each control

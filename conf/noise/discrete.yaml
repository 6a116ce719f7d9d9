# A β that is constant in a shot, and has one of these values, as in a hyperfine multiplet.
defaults: [base_discrete, _self_]
values: [-0.1, 0.0, 0.1]
weights: null    # null: all equally likely
operator: null   # H gets β(t) × this; null: Z/2
controls: null   # instead, as [x, y]: these are multiplied by 1 + β(t)

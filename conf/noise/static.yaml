# A Gaussian β that is constant in a shot.
defaults: [base_static, _self_]
sigma: 0.1
operator: null   # H gets β(t) × this; null: Z/2
controls: null   # instead, as [x, y]: these are multiplied by 1 + β(t)

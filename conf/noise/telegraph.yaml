# β = ±amplitude, which flips at this rate.
defaults: [base_telegraph, _self_]
amplitude: 0.1
rate: 0.1
operator: null   # H gets β(t) × this; null: Z/2
controls: null   # instead, as [x, y]: these are multiplied by 1 + β(t)

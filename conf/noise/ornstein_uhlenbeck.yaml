# ⟨β(t) β(t + s)⟩ = σ² exp(−|s|/τ)
defaults: [base_ornstein_uhlenbeck, _self_]
sigma: 0.1
tau: 10.0
operator: null   # H gets β(t) × this; null: Z/2
controls: null   # instead, as [x, y]: these are multiplied by 1 + β(t)

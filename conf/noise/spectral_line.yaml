# ⟨β(t) β(t + s)⟩ = σ² cos(center · s) exp(−width² s²/2)
defaults: [base_spectral_line, _self_]
sigma: 0.1
center: 1.0
width: 0.1
operator: null   # H gets β(t) × this; null: Z/2
controls: null   # instead, as [x, y]: these are multiplied by 1 + β(t)

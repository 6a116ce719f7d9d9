# ⟨β(t) β(t + s)⟩ = (1/2π) ∫ S(ω) exp(iωs) dω
defaults: [base_spectrum, _self_]
table: null      # a file of ω and S, or with units in its header; or else S = amplitude/ω^exponent from low to high
one_sided_hz: false   # true: frequencies are f = ω/2π, and ⟨β²⟩ = ∫ S df over f ≥ 0
operator: null   # H gets β(t) × this; null: Z/2
controls: null   # instead, as [x, y]: these are multiplied by 1 + β(t)

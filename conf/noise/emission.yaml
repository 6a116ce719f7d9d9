# Jumps √γ₊ σ₊ and √γ₋ σ₋
defaults: [base_emission, _self_]
gamma_plus: 0.1
gamma_minus: 0.0

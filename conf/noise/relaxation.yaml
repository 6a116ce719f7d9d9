# Decay to |0⟩ in the time T₁, and the coherence exp(−t/T₂).
defaults: [base_relaxation, _self_]
t1: null   # null: no decay
t2: null   # at most 2·t1; null: 2·t1

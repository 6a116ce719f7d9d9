"""The engine, which computes states and their gradients from a model and pulses.

It solves one equation, together with its derivative by each parameter:

    ρ̇ = Σ_m c_m(t) L_m ρ,    ∂(generator) = Σ_m ∂c_m(t) L_m,

for fixed terms L_m. `shaping.py` turns pulses into `Segments` of constant c_m, and a `Propagator`
that suits the model solves those.
"""

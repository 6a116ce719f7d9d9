"""A model and pulses in, states and gradients out. Everything is the one equation

    ρ̇ = Σ_m c_m(t) L_m ρ,    and by a parameter, ∂(generator) = Σ_m ∂c_m(t) L_m

for fixed terms L_m. `shaping.py` turns pulses into `Segments` of constant c_m, and a `Propagator`,
chosen by the model, solves those.
"""

# (γ/2)(σ_n ρ σ_n − ρ), along the axis n at polar angle theta and azimuth phi
defaults: [base_dephasing, _self_]
gamma: 0.1
theta: pi/4
phi: 0.0

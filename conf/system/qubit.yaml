# H = ω σz/2 + Σ u_k σ_k
defaults: [base_qubit, _self_]
omega: 1.0
controls: [x, y, z]
probe: [1, 1]   # a ket or a density matrix

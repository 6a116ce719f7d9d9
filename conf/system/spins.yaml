# Identical spin-½ particles. Write operators with the total spin: Jx, Jy, Jz, Jp and Jm.
defaults: [base_spins, _self_]
spins: 10
drift: null      # as 0.05*Jz**2
parameters:
  omega: {value: 1.0, generator: Jz}
controls: {x: Jx, y: Jy}
probe: null      # a state of the N + 1 Dicke states; null: all spins along x

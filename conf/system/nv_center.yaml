# An NV centre's spin 1 and a nuclear spin 1/2, with the values of QuanEstimation's example.
# Frequencies are in MHz times 2π/100, so the unit of time is 10 ns. B is in tesla.
defaults: [base_custom, _self_]
drift: 2*pi/100 * (2870*kron(Sz**2, I) + 3.65*(kron(Sx, X) + kron(Sy, Y)) + 3.03*kron(Sz, Z))
parameters:
  Bx: {value: 5.0e-4, generator: "2*pi/100 * (28030*kron(Sx, I) + 4.32*kron(I3, X))"}
  By: {value: 5.0e-4, generator: "2*pi/100 * (28030*kron(Sy, I) + 4.32*kron(I3, Y))"}
  Bz: {value: 5.0e-4, generator: "2*pi/100 * (28030*kron(Sz, I) + 4.32*kron(I3, Z))"}
controls: {x: "kron(Sx, I)", y: "kron(Sy, I)", z: "kron(Sz, I)"}
probe: [1, 0, 0, 0, 1, 0]   # (|+1⟩ + |−1⟩)|↑⟩

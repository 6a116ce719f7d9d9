# The classical Fisher information of a fixed measurement.
defaults: [base_cfi, _self_]
povm: X              # an observable, {basis: [ket, …]}, or a list of effects
readout_error: 0.0   # the probability that an outcome is misreported
weights: null        # for several unknowns, W or its diagonal; null: the identity

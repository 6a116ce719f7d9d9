# L-BFGS-B on the exact gradient, inside a search for the global optimum.
defaults: [base_grape, _self_]

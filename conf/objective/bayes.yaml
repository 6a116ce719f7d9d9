# The mean squared error of one shot, over a prior around the parameter's value.
defaults: [base_bayes, _self_]
sigma: null   # the standard deviation of a normal prior; null: uniform over the window
povm: null    # the measurement, as for objective=cfi; null: the best one

# The mean of F(T) over the window: one pulse for a parameter that is not known well.
defaults: [base_robust, _self_]
worst_case: false   # true: the minimum over the window

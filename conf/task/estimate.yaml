# Simulate the adaptive experiment with no control, GRAPE, a robust pulse and trained policies.
defaults: [base_estimate, _self_]
run: null     # one run or a list, whose policies to compare; null: train algo=conditioned here
shots: 10000
trials: 1000
truth_range: 0.9   # the middle part of the window that the true values are drawn from
adapt_time: false  # true: choose how long each round senses
total_time: null   # then, the time of one trial; null: that of `shots` whole shots

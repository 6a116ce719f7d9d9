# Simulate the adaptive experiment with the baselines, designed pulses and trained policies.
defaults: [base_estimate, _self_]
run: null     # one run or a list, whose pulses or policies to compare; null: design some here
shots: 10000
trials: 1000
truth_range: 0.9   # the middle part of the window that the true values are drawn from
adapt_time: false  # true: choose how long each round senses
total_time: null   # then, the time of one trial; null: that of `shots` whole shots

# Tune a run's pulse on a simulated device, which is its problem with your overrides.
defaults: [base_tune, _self_]
run: ???
shots: 1000000

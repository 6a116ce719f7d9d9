# Search for the best pulse with `algo`.
defaults: [base_optimize, _self_]

# Unitary evolution.
defaults: [base_none, _self_]

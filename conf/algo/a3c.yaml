# Asynchronous advantage actor-critic, tuned.
defaults: [base_a3c, _self_]

# CMA-ES, for an objective that has no useful gradient.
defaults: [base_cma, _self_]

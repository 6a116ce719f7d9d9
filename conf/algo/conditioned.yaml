# A network that is told the parameter, trained over the window on the exact gradient.
defaults: [base_conditioned, _self_]

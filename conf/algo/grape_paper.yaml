# The paper's baseline: plain gradient ascent from one start.
defaults: [base_grape_paper, _self_]

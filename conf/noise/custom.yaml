# Any jumps C = √rate · operator.
defaults: [base_custom, _self_]
jumps: []   # as [{operator: ZI, rate: 0.05}]; a jump with a `name` can be listed in `unknowns`

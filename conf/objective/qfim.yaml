# Several parameters: minimise Tr W F⁻¹.
defaults: [base_qfim, _self_]
weights: null   # W or its diagonal; null: the identity

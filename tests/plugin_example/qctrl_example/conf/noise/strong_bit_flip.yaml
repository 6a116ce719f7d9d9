defaults: [base_bit_flip, _self_]
rate: 0.2

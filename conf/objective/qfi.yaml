# The quantum Fisher information F(T).
defaults: [base_qfi, _self_]

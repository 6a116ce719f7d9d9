# A standard sequence of π pulses at the bound, timed to the signal.
defaults: [base_sequence, _self_]
kind: best     # or ramsey, hahn, cpmg, xy4, xy8, xy16
pulses: null   # null: the best number

# Score a pulse from a file, or no control if there is none.
defaults: [base_evaluate, _self_]
pulse_file: null

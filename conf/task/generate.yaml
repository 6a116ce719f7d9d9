# A pulse from a trained network, with the rest of the problem taken from its run.
defaults: [base_generate, _self_]
run: ???      # a run folder or an MLflow run id
trials: 100

# One HTML page, with PDF, PNG and CSV files, that compares many runs.
defaults: [base_report, _self_]
run: null    # a folder of runs, an MLflow experiment or a sweep's run id; null: tracking.experiment
cost: true   # also measure the cost against the number of steps

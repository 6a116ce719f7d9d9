# A run's pulse as waveform.csv.
defaults: [base_export, _self_]
run: ???           # a run folder or an MLflow run id
sample_rate: ???   # samples for each unit of time

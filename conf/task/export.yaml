# A run's pulse as the files of an `instrument`, or without one as waveform.csv.
defaults: [base_export, _self_]
run: ???            # a run folder or an MLflow run id
sample_rate: null   # without an instrument: samples for each unit of time

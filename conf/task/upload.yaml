# Log run folders to MLflow after the fact.
defaults: [base_upload, _self_]
run: ???      # a run folder, or a folder with runs below it

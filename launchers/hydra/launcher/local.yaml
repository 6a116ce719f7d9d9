# Jobs side by side on this machine, in processes that are reused.
defaults: [joblib, _self_]

n_jobs: -1        # one for each core; with fewer, each job gets more A3C workers
batch_size: "1"
pre_dispatch: n_jobs

# Jobs as one Slurm array. Set `partition`, `account` and so on as hydra.launcher.<key>=...
defaults: [submitit_slurm, _self_]

cpus_per_task: 2      # also the number of A3C workers in each job
timeout_min: 60
max_num_timeout: 10   # a job that runs out of time is requeued, and goes on from its checkpoint

# Jobs as Ray tasks. Hydra merges this file onto the plugin's schema of the same name.
ray:
  init:
    address: null   # RAY_ADDRESS or a running cluster; failing those, Ray starts on this machine
    include_dashboard: false
  remote:
    num_cpus: 1     # also the number of A3C workers in each job

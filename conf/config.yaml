defaults:
  - _self_
  - task: optimize
  - system: qubit
  - noise: dephasing
  - pulse: square
  - time: fine
  - objective: qfi
  - algo: grape
  - experiment: none
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
unknowns: null            # parameters and noise rates to estimate; null: the system's parameters
window:
  half_width: null        # null: π/T for the qubit
  points: 41
readout:
  errors: null            # [chance that 0 is read as 1, and 1 as 0], or a confusion matrix
  photons: null           # the mean photon count of each outcome
sampling:                 # of classical noise
  error: 0.002            # the relative standard error of a result's F
  members: 512            # in the ensemble that a gradient is taken over
units:                    # names for tables and plots
  time: null              # s, ms, us or ns gives the sensitivity per √Hz
  control: null
  parameter: null
  parameter_scale: 1.0    # how many of those the value 1 is
target:                   # for a sweep over time.total: the shortest T that reaches
  precision: null         # this standard deviation
  shots: 1                # in this many shots
resume: null              # a run folder or an MLflow run id; with -m, a sweep folder
checkpoint_seconds: 10
tracking:
  enabled: true
  uri: null               # null: MLFLOW_TRACKING_URI, else sqlite:///outputs/mlflow.db
  experiment: qctrl

hydra:
  job:
    name: qctrl
  run:
    dir: outputs/runs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/sweeps/${now:%Y-%m-%d_%H-%M-%S_%f}
  # Hydra would write its copy of the config before the folder is known to be free.
  output_subdir: null
  help:
    app_name: qctrl
    template: |
      qctrl designs control pulses that maximise the Fisher information of a noisy quantum sensor.

      Usage: python -m qctrl [-m] [group=option ...] [group.key=value ...]

        python -m qctrl algo=a3c_ppo noise=emission          train a network
        python -m qctrl experiment=dephasing_coarse          GRAPE on a setting of the paper
        python -m qctrl noise.theta=pi/3 time.total=5        change single values
        python -m qctrl -m algo=grape,a3c seed=0,1,2         sweep
        python -m qctrl task=evaluate task.pulse_file=p.csv  score a pulse
        python -m qctrl task=generate task.run=RUN system.omega=0.8
        python -m qctrl resume=RUN                           go on after an interruption
        python -m qctrl task=ui                              compare runs in MLflow
        python -m qctrl --config-dir my_conf system=mine     use your own YAML files

      Groups and their options:

      $APP_CONFIG_GROUPS
      Keys and their values for these arguments (add algo=a3c to see those of A3C):

      $CONFIG
      Results go to outputs/ in the current directory. --hydra-help lists Hydra's own flags.

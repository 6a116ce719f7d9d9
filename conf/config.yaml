defaults:
  - _self_
  - task: optimize
  - system: qubit
  - noise: dephasing
  - pulse: square
  - time: fine
  - objective: qfi
  - algo: grape
  - instrument: null
  - experiment: none
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# `qctrl --help` says what each key means.
seed: 0
unknowns: null
window:
  half_width: null
  points: 41
readout:
  errors: null
  photons: null
sampling:
  error: 0.002
  members: 512
units:
  time: null
  control: null
  parameter: null
  parameter_scale: 1.0
fit: null
target:
  precision: null
  shots: 1
resume: null
checkpoint_seconds: 10
tracking:
  enabled: true
  uri: null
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

      Usage: qctrl [-m] [group=option ...] [group.key=value ...]      (or python -m qctrl)

        qctrl algo=a3c_ppo noise=emission              train a network
        qctrl experiment=dephasing_coarse              GRAPE on a setting of the paper
        qctrl noise.theta=pi/3 time.total=5            change single values
        qctrl -m algo=grape,a3c seed=0,1,2             sweep
        qctrl task=evaluate task.pulse_file=p.csv      score a pulse
        qctrl task=generate task.run=RUN system.omega=0.8
        qctrl task=export task.run=RUN instrument=qudi instrument.full_scale=10MHz
        qctrl resume=RUN                               go on after an interruption
        qctrl task=ui                                  compare runs in MLflow
        qctrl --config-dir my_conf system=mine         use your own YAML files
        eval "$$(qctrl -sc install=bash)"               complete with the tab key; also zsh, fish

      Results go to outputs/ in the current directory. --hydra-help lists Hydra's own flags.

      Groups and their options:

      $APP_CONFIG_GROUPS
      Keys, with their values for these arguments (add algo=a3c to see those of A3C):

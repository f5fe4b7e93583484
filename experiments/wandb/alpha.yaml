# wandb sweep experiments/wandb/alpha.yaml
# DRIVE=/path/to/DRIVE wandb agent SWEEP_ID
name: alpha
project: pdegcnn
program: pdegcnn
method: grid
metric:
  name: validation/dice
  goal: maximize
parameters:
  model.alpha:
    values: [0.55, 0.65, 0.8, 1.0]
  model.depth:
    values: [4, 6]
command:
  - ${env}
  - ${program}
  - train
  - drive/cde6
  - data.root=${envvar:DRIVE}
  - data.validation=0.2
  - test=false
  - budget=0.1667
  - ${args}

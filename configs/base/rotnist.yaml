# The digit protocol. docs/protocol.md says which of it is the paper's, and why the digits are upright.
model:
  architecture: classifier
  in_channels: 1
  classes: 10
  input_mean: 0.5
  input_std: 0.5
  depth: 4
  stem_size: 5
  stem_width: 6
  stem_relu: true
  final_width: 8
  dropout_after: [1]
data:
  kind: rotnist
  batch_size: 256
  rotation: 0
optim:
  lr: 0.05
  gamma: 0.96
  weight_decay: 0.005
trainer:
  max_epochs: 60

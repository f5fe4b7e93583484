# The DRIVE protocol. docs/protocol.md says which of it is the paper's.
model:
  architecture: segmenter
  in_channels: 3
  input_highpass: 4
  input_contrast: 0.05
  depth: 6
  stem_size: 7
  final_width: 16
data:
  kind: drive
  batch_size: 4
  patch_size: 64
  patch_overhang: 0.5
  patches_per_epoch: 1440
optim:
  lr: 0.01
  gamma: 0.95
  weight_decay: 0.005
trainer:
  max_epochs: 60

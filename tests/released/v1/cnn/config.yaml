# pdegcnn train config.yaml out=NEW_FOLDER repeats this run.
format_version: 1
name: synthetic/cde6
seed: 0
out: null
plugins: []
budget: 1.0
test: true
model:
  architecture: segmenter
  layer: cnn
  options: {}
  in_channels: 3
  classes: 10
  input_mean: 0.0
  input_std: 1.0
  input_highpass: 4.0
  input_contrast: 0.05
  depth: 3
  width: 2
  stem_width: null
  final_width: 2
  orientations: 4
  lift: learned
  stem_size: 7
  stem_relu: false
  kernel_size: 3
  alpha: 0.65
  projection: max
  pointwise: []
  dropout_after:
  - 1
  dropout: 0.0
  resample_after: []
  resample_size: 14
  tail: grid
data:
  kind: synthetic
  root: null
  batch_size: 4
  validation: 0.1
  test: 0.2
  seed: 0
  workers: 0
  cache_mb: 1024
  patch_size: 16
  patch_overhang: 0.5
  patches_per_epoch: 8
  image_size: 28
  rotation: 0.0
  test_rotation: null
optim:
  lr: 0.01
  gamma: 0.7
  weight_decay: 0.005
  l2: 0.0
trainer:
  max_epochs: 6
  accelerator: cpu
  enable_progress_bar: false
  precision: 64-true
wandb:
  mode: disabled
  project: pdegcnn
  entity: null
  group: null

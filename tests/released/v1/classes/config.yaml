# pdegcnn train config.yaml out=NEW_FOLDER repeats this run.
format_version: 1
name: folder/cde4
seed: 0
out: null
plugins: []
budget: 1.0
test: true
model:
  architecture: classifier
  layer: cde
  options: {}
  in_channels: 3
  classes: 3
  input_mean: 0.5
  input_std: 0.5
  input_highpass: 0.0
  input_contrast: 0.0
  depth: 3
  width: 2
  stem_width: 6
  final_width: 2
  orientations: 4
  lift: learned
  stem_size: 5
  stem_relu: true
  kernel_size: 3
  alpha: 0.65
  projection: max
  pointwise: []
  dropout_after:
  - 1
  dropout: 0.1
  resample_after:
  - 1
  resample_size: 14
  tail: grid
data:
  kind: classes
  root: /data/images/classes
  batch_size: 4
  validation: 0.15
  test: 0.2
  seed: 0
  workers: 0
  cache_mb: 1024
  patch_size: 16
  patch_overhang: 0.0
  patches_per_epoch: 8
  image_size: 32
  rotation: 0.0
  test_rotation: null
optim:
  lr: 0.01
  gamma: 0.96
  weight_decay: 0.005
  l2: 0.0
trainer:
  max_epochs: 2
  accelerator: cpu
  enable_progress_bar: false
wandb:
  mode: disabled
  project: pdegcnn
  entity: null
  group: null

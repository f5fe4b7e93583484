# The tuned recipe for classifying volumes.
base: base/volume
loss: cross_entropy
model:
  architecture: classifier
  classes: 2
  depth: 4
  pooling: [1, 2]
  stem_size: 5
  stem_width: 8
  final_width: 32
  tail: pooled
  dropout: 0
data:
  kind: classes
  image_size: 20
  batch_size: 8
  images_per_epoch: 800
  equal_classes: true
  validation: 0.15
  augment: [turn]
optim:
  lr: 0.02
trainer:
  max_epochs: 10
  check_val_every_n_epoch: 5

# The same for one class a volume.
base: base/volume
loss: balanced
model:
  architecture: classifier
  classes: 2
  depth: 4
  pooling: [1, 2]
  tail: rings
  dropout: 0
data:
  kind: classes
  image_size: 20
  batch_size: 16
  validation: 0.15
optim:
  lr: 0.02

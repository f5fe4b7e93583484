# pdegcnn train folder/tuned_classes data.root=FOLDER
# For your own images in one folder per class: a PDE classifier, in 3,000 steps of the tuned recipe.
base: base/tuned
loss: balanced
model:
  architecture: classifier
  layer: cde
  input_mean: 0.5
  input_highpass: 0
  input_contrast: 0
  pooling: [1, 1, 2, 2]
  skips: true
  stem_size: 5
  stem_width: 12
  stem_relu: true
  width: 24
  dropout: 0.2
data:
  kind: classes
  validation: 0.15
  image_size: 36
  batch_size: 32
  images_per_epoch: 4800
  augment:
    - {_target_: turn, degrees: 15, probability: 0.5}
    - {_target_: scale, low: 0.9, high: 1.2, probability: 0.5}
    - {_target_: colour, contrast: 0.2, brightness: 0.1, channels: 0.05}
optim:
  lr: 0.02
trainer:
  max_epochs: 20
  check_val_every_n_epoch: 5

# pdegcnn train folder/tuned data.root=FOLDER
# For your own images and masks: a U-shaped PDE network, in 4,000 steps of the tuned recipe.
base: base/tuned
loss: {_target_: cross_entropy_dice, dice_weight: 1}
model:
  layer: cde
  input_mean: 0.5
  input_highpass: 0
  input_contrast: 0
  depth: 8
  pooling: [0, 1, 2, 2, 1, 0]
  skips: true
  stem_size: 5
  stem_relu: true
data:
  kind: masks
  validation: 0.15
  patch_size: 64
  patch_anywhere: 0.3
  augment: [flip, {_target_: colour, contrast: 0.2, brightness: 0.1, channels: 0.05}]
trainer:
  max_epochs: 20
  check_val_every_n_epoch: 5

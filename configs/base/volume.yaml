# The tuned recipe on volumes. The blocks work at half and a quarter of the resolution, which gives them context.
base: base/tuned
loss: {_target_: cross_entropy_dice, dice_weight: 1}
model:
  dimensions: 3
  in_channels: 1
  input_highpass: 0
  input_contrast: 0
  input_mean: 0.5
  orientations: 14
  stem_size: 3
  stem_width: 6
  stem_relu: true
  kernel_size: 3
  pooling: [1, 2, 2, 1]
  skips: true
data:
  kind: masks
  patch_size: 32
  patch_overhang: 0.25
  patches_per_epoch: 200
  batch_size: 2
  augment: null
trainer:
  max_epochs: 30
  check_val_every_n_epoch: 10

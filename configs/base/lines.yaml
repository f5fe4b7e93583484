# Broken lines on the tuned recipe, in 1,000 steps. They are generated, and need no download.
base: base/tuned
loss: {_target_: cross_entropy_dice, weight: [1, 1.6]}
model:
  in_channels: 1
  input_highpass: 0
  input_contrast: 0
  stem_relu: true
data:
  kind: lines
  validation: 0.2
  batch_size: 2
  patch_size: 64
  patches_per_epoch: 400
trainer:
  max_epochs: 5

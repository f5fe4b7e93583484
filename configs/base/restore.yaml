# The recipe of the restoration networks: the tuned recipe with a squared loss, and flips as the only augmentation.
base: folder/tuned
task: restoration
loss: mse
data:
  kind: cases
  batch_size: 8
  patch_size: 48
  patches_per_epoch: 1600
  augment: [flip]

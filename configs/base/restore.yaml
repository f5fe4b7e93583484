# The recipe of the restoration networks: the tuned recipe with a squared loss, and flips as the only augmentation.
base: folder/tuned
task: restoration
loss: mse
data:
  kind: cases
  batch_size: 4
  patches_per_epoch: 800
  augment: [flip]

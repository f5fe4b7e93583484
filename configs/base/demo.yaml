# Synthetic vessels on the tuned recipe, in 400 steps.
base: base/tuned
model:
  stem_relu: true
data:
  kind: synthetic
  patch_size: 40
  patches_per_epoch: 320
trainer:
  max_epochs: 5

# A recipe for segmentation that trains any layer type better than the paper's. docs/protocol.md has the reasons.
base: base/drive
loss: cross_entropy_dice
model:
  activation: relu
  initial_velocity: 1
  head_bias: true
data:
  patch_size: 48
  patches_per_epoch: 800
  augment: [flip]
optim:
  optimizer: soap
  scheduler: cosine
  lr: 0.03
  rates: {pde: 3}
trainer:
  max_epochs: 10

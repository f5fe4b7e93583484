# pdegcnn train rotnist/tuned
# An invariant PDE classifier of digits rotated by ±180°, on the tuned recipe.
base: rotnist/cde4_invariant
model:
  depth: 6
  width: 15
  final_width: 16
  resample_size: 16
  skips: true
  activation: relu
  initial_velocity: 1
  dropout_after: []
  dropout: 0
data:
  batch_size: 64
  rotation: 180
optim:
  optimizer: soap
  scheduler: cosine
  lr: 0.03
  rates: {pde: 4}
trainer:
  max_epochs: 28

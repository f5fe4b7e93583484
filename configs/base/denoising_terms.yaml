# The network of the experiments denoising_terms*: a small restore/pde with a 3×3 stencil, scored on validation data.
base: restore/pde
test: false
model:
  architecture: {_target_: strided, head_width: 4}
  layer: cde
  kernel_size: 3
  width: 16
  final_width: 16
  depth: 10
  pooling: [0, 0, 1, 1, 1, 1, 0, 0]
data:
  noise: 25
trainer:
  max_epochs: 1
  check_val_every_n_epoch: 100

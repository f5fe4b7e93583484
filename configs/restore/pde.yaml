# pdegcnn train restore/pde data.root=FOLDER data.noise=25
# A PDE network that restores images.
base: base/restore
model:
  layer: convection
  depth: 12
  pooling: [0, 1, 1, 2, 2, 2, 1, 1, 0, 0]
  initial_velocity: 2
optim:
  lr: 0.015

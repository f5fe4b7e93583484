# pdegcnn train restore/pde data.root=FOLDER data.noise=25
# A PDE network that restores images: convection at a half and a quarter of the resolution.
base: base/restore
model:
  architecture: {_target_: strided, head_width: 8}
  layer: convection
  width: 32
  final_width: 32
  depth: 16
  pooling: [0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 0, 0, 0, 0]
  initial_velocity: 2
optim:
  lr: 0.015

# pdegcnn train restore/pde data.root=FOLDER data.noise=25
# A PDE network that restores images: sixteen blocks of convection, from a half to an eighth of the resolution.
base: base/restore
model:
  architecture: {_target_: strided, head_width: 8}
  layer: convection
  width: 32
  final_width: 32
  depth: 18
  pooling: [0, 0, 0, 0, 1, 1, 1, 2, 2, 1, 1, 1, 0, 0, 0, 0]
  initial_velocity: 2
optim:
  lr: 0.05

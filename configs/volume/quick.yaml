# pdegcnn train volume/quick data.root=FOLDER
# The layout of folder/quick on M₃: convection at a half and a quarter of the resolution.
base: base/volume
model:
  architecture: {_target_: strided, lift_size: 4, head_width: 8}
  layer: convection
  depth: 10
  pooling: [0, 0, 1, 1, 1, 1, 0, 0]
  width: 18
  stem_width: 18
  final_width: 18
  initial_velocity: 2
optim:
  lr: 0.06

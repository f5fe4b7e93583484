# pdegcnn train folder/pde data.root=FOLDER
# For your own images and masks: twelve layers of convection with skips, on three grids. docs/protocol.md has the reasons.
base: folder/tuned
model:
  layer: convection
  depth: 12
  pooling: [0, 1, 1, 2, 2, 2, 1, 1, 0, 0]
  initial_velocity: 2
optim:
  lr: 0.04

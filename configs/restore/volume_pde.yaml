# pdegcnn train restore/volume_pde data.root=FOLDER data.noise=25
# A PDE network on M₃ that restores volumes.
base: volume/cde6
task: restoration
loss: mse
model:
  layer: convection
  depth: 8
  pooling: [0, 1, 1, 1, 1, 0]
  width: 12
  final_width: 6
data:
  kind: cases
  augment: [flip]
optim:
  lr: 0.015

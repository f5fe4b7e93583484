# pdegcnn train restore/dncnn data.root=FOLDER data.noise=25
# A small DnCNN (Zhang et al. 2017): eight 3×3 convolutions of width 24 on the full grid.
base: base/restore
model:
  layer: cnn
  width: 24
  final_width: 24
  depth: 8
  pooling: []
  skips: false
  stem_size: 3
  kernel_size: 3
  activation: none  # the block has its own
optim:
  lr: 0.015

# pdegcnn train restore/unet data.root=FOLDER data.noise=25
# A small U-Net that restores images.
base: base/restore
model:
  layer: cnn
  width: 24
  depth: 10
  pooling: [0, 1, 1, 2, 2, 1, 0, 0]
  stem_size: 3
  kernel_size: 3
  activation: none  # the block has its own
optim:
  lr: 0.007

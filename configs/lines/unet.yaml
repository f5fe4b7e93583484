# pdegcnn train lines/unet
# The U-Net of drive/fast_unet on the broken lines.
base: base/lines
model:
  layer: cnn
  depth: 10
  width: 24
  pooling: [0, 1, 1, 2, 2, 1, 0, 0]
  stem_size: 3
  kernel_size: 3
  activation: none  # the block has its own
optim:
  lr: 0.02

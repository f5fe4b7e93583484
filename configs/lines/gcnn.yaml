# pdegcnn train lines/gcnn
# The G-CNN of drive/fast_gcnn on the broken lines.
base: base/lines
model:
  layer: gcnn
  width: 10
  pointwise: [-1]
  activation: none  # the block has its own
optim:
  lr: 0.08

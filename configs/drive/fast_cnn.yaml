# pdegcnn train drive/fast_cnn data.root=DRIVE
# The paper's CNN 6 on the recipe of drive/fast.
base: drive/fast
model:
  layer: cnn
  width: 24
  pointwise: [-1]
  activation: none  # the block has its own
optim:
  lr: 0.08

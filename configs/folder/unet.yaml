# pdegcnn train folder/unet data.root=FOLDER
# A small U-Net on the recipe of folder/tuned: 3×3 convolutions on three grids, each added back to the finer one.
base: folder/tuned
model:
  layer: cnn
  width: 24
  depth: 10
  pooling: [0, 1, 1, 2, 2, 1, 0, 0]
  stem_size: 3
  kernel_size: 3
  activation: none  # the block has its own
optim:
  lr: 0.02

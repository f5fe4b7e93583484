# pdegcnn train drive/fast_unet data.root=DRIVE
# A small U-Net on the recipe of drive/fast: 3×3 convolutions on three grids, each added back to the finer one.
base: drive/fast_cnn
model:
  depth: 10
  pooling: [0, 1, 1, 2, 2, 1, 0, 0]
  pointwise: []
  stem_size: 3
  kernel_size: 3
optim:
  lr: 0.01

# pdegcnn train folder/quick data.root=FOLDER
# For your own images and masks, in less time: the blocks of folder/pde at a half and a quarter of the resolution.
base: folder/pde
model:
  architecture: strided
  depth: 10
  pooling: [0, 0, 1, 1, 1, 1, 0, 0]
optim:
  lr: 0.05

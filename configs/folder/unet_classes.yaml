# pdegcnn train folder/unet_classes data.root=FOLDER
# The encoder of a small U-Net as a classifier, on the recipe of folder/tuned_classes.
base: folder/tuned_classes
model:
  layer: cnn
  width: 32
  stem_width: 24
  stem_size: 3
  kernel_size: 3
  activation: none  # the block has its own
optim:
  lr: 0.01

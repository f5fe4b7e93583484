# pdegcnn train folder/gcnn_classes data.root=FOLDER
# A G-CNN with the layout and the recipe of folder/tuned_classes.
base: folder/tuned_classes
model:
  layer: gcnn
  width: 12
  stem_width: 8
  kernel_size: 3
  activation: none  # the block has its own

# pdegcnn train folder/gcnn data.root=FOLDER
# A G-CNN with the layout and the recipe of folder/tuned.
base: folder/tuned
model:
  layer: gcnn
  width: 8
  final_width: 8
  kernel_size: 3
  activation: none  # the block has its own

# pdegcnn train volume/gcnn4 data.root=FOLDER
# The G-CNN on M₃ to compare with volume/cde4.
base: base/volume_classes
model:
  layer: gcnn
  width: 6
  stem_width: 6
  final_width: 12
  activation: none
optim:
  lr: 0.01

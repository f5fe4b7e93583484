# pdegcnn train volume/cnn4 data.root=FOLDER
# The 3D CNN to compare with volume/cde4.
base: base/volume_classes
model:
  layer: cnn
  width: 36
  stem_width: 24
  activation: none
optim:
  lr: 0.01

# pdegcnn train volume/cnn6 data.root=FOLDER
# The 3D CNN to compare with volume/cde6.
base: base/volume
model:
  layer: cnn
  width: 36
  stem_width: 24
  activation: none
optim:
  lr: 0.01

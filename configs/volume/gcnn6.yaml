# pdegcnn train volume/gcnn6 data.root=FOLDER
# The G-CNN on M₃ to compare with volume/cde6.
base: base/volume
model:
  layer: gcnn
  width: 6
  activation: none
optim:
  lr: 0.01

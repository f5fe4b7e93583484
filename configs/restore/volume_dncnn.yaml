# pdegcnn train restore/volume_dncnn data.root=FOLDER data.noise=25
# A small DnCNN for volumes: eight 3×3×3 convolutions on the full grid.
base: volume/cnn6
task: restoration
loss: mse
model:
  depth: 8
  pooling: []
  skips: false
  width: 16
  stem_width: 16
data:
  kind: cases
  augment: [flip]
optim:
  lr: 0.007

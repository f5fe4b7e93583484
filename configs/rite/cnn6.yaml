# pdegcnn train rite/cnn6 data.root=RITE
# CNN 6 for arteries against veins.
base: base/rite
model:
  layer: cnn
  width: 24
  stem_relu: true
  pointwise: [-1]
optim:
  lr: 0.01

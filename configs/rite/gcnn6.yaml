# pdegcnn train rite/gcnn6 data.root=RITE
# G-CNN 6 for arteries against veins.
base: base/rite
model:
  layer: gcnn
  width: 10
  stem_relu: true
  pointwise: [-1]
optim:
  lr: 0.01

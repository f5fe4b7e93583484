# pdegcnn train demo/cnn6
# The CNN of pdegcnn demo.
base: base/demo
model:
  layer: cnn
  width: 24
  pointwise: [-1]
  activation: none
optim:
  lr: 0.01

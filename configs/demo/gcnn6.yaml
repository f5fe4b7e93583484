# pdegcnn train demo/gcnn6
# The G-CNN of pdegcnn demo.
base: base/demo
model:
  layer: gcnn
  width: 10
  pointwise: [-1]
  activation: none
optim:
  lr: 0.01

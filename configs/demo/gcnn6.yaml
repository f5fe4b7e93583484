# pdegcnn train demo/gcnn6
# A G-CNN on synthetic vessels, in 400 steps.
base: base/demo
model:
  layer: gcnn
  width: 10
  pointwise: [-1]
  activation: none
optim:
  lr: 0.01

# pdegcnn train demo/cnn6
# A CNN on synthetic vessels, in 400 steps.
base: base/demo
model:
  layer: cnn
  width: 24
  pointwise: [-1]
  activation: none
optim:
  lr: 0.01

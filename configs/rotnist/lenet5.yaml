# pdegcnn train rotnist/lenet5
# The paper's LeNet5.
base: base/rotnist
model:
  architecture: lenet5
  layer: cnn
trainer:
  max_epochs: 120

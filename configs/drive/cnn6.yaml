# pdegcnn train drive/cnn6 data.root=DRIVE
# The paper's CNN 6.
base: base/drive
model:
  layer: cnn
  width: 24
  stem_relu: true
  pointwise: [-1]
  dropout_after: [1, 3]

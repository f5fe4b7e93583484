# pdegcnn train drive/cnn12 data.root=DRIVE
# The paper's CNN 12.
base: base/drive12
model:
  layer: cnn
  width: 24
  stem_relu: true
  pointwise: [4]
  dropout_after: [1, 5, 8]

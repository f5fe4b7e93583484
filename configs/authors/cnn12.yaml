# pdegcnn train authors/cnn12 data.root=DRIVE
# The paper's CNN 12, under its authors' protocol.
base: base/authors12
model:
  layer: cnn
  width: 24
  stem_relu: true
  pointwise: [4]
  dropout_after: [1, 5, 8]

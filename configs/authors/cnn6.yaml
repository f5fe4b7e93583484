# pdegcnn train authors/cnn6 data.root=DRIVE
# The paper's CNN 6, under its authors' protocol.
base: base/authors
model:
  layer: cnn
  width: 24
  stem_relu: true
  pointwise: [-1]
  dropout_after: [1, 3]

# pdegcnn train authors/gcnn6 data.root=DRIVE
# The paper's G-CNN 6, under its authors' protocol.
base: base/authors
model:
  layer: gcnn
  width: 10
  stem_relu: true
  pointwise: [-1]
  dropout_after: [1, 3]

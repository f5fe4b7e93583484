# pdegcnn train authors/gcnn12 data.root=DRIVE
# The paper's G-CNN 12, under its authors' protocol.
base: base/authors12
model:
  layer: gcnn
  width: 10
  stem_relu: true
  pointwise: [-1]
  dropout_after: [1, 5]

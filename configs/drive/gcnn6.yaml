# pdegcnn train drive/gcnn6 data.root=DRIVE
# The paper's G-CNN 6.
base: base/drive
model:
  layer: gcnn
  width: 10
  stem_relu: true
  pointwise: [-1]
  dropout_after: [1, 3]

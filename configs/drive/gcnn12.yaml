# pdegcnn train drive/gcnn12 data.root=DRIVE
# The paper's G-CNN 12.
base: base/drive12
model:
  layer: gcnn
  width: 10
  stem_relu: true
  pointwise: [-1]
  dropout_after: [1, 5]

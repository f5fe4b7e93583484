# pdegcnn train rotnist/gcnn4
# The paper's G-CNN classifier 4.
base: base/rotnist
model:
  layer: gcnn
  width: 6

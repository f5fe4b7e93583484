# pdegcnn train drive/cde12 data.root=DRIVE
# The paper's CDE-PDE-CNN 12.
base: base/drive12
model:
  layer: cde
  width: 10
  alpha: 0.65
  dropout_after: [1, 5]

# pdegcnn train drive/cde6 data.root=DRIVE
# The paper's CDE-PDE-CNN 6.
base: base/drive
model:
  layer: cde
  width: 16
  alpha: 0.65
  dropout_after: [1]

# pdegcnn train authors/cde6 data.root=DRIVE
# The paper's CDE-PDE-CNN 6, under its authors' protocol.
base: base/authors
model:
  layer: cde
  width: 16
  alpha: 0.65
  dropout_after: [1]
  options: {clamp_metric: true}

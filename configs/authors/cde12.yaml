# pdegcnn train authors/cde12 data.root=DRIVE
# The paper's CDE-PDE-CNN 12, under its authors' protocol.
base: base/authors12
model:
  layer: cde
  width: 10
  alpha: 0.65
  dropout_after: [1, 5]
  options: {clamp_metric: true}

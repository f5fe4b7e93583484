# pdegcnn train rotnist/cde4
# The paper's CDE-PDE-CNN classifier 4.
base: base/rotnist
model:
  layer: cde
  width: 12
  alpha: 0.65
  resample_after: [1]
  resample_size: 14

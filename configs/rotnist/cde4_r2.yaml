# pdegcnn train rotnist/cde4_r2
# The PDE classifier on the plane, without orientations.
base: rotnist/cde4
model:
  layer: cde_r2

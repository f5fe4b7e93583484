# pdegcnn train drive/cde6_r2 data.root=DRIVE
# CDE-PDE-CNN 6 on the plane, without orientations.
base: drive/cde6
model:
  layer: cde_r2

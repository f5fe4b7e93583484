# pdegcnn train drive/cdde6_r2 data.root=DRIVE
# CDE-PDE-CNN 6 with diffusion too, on the plane.
base: drive/cde6
model:
  layer: cdde_r2

# pdegcnn train rotnist/cdde4_r2
# The PDE classifier with diffusion too, on the plane.
base: rotnist/cde4
model:
  layer: cdde_r2

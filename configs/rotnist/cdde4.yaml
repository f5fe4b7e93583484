# pdegcnn train rotnist/cdde4
# The PDE classifier with diffusion too.
base: rotnist/cde4
model:
  layer: cdde

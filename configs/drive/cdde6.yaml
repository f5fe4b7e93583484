# pdegcnn train drive/cdde6 data.root=DRIVE
# CDE-PDE-CNN 6 with diffusion too.
base: drive/cde6
model:
  layer: cdde

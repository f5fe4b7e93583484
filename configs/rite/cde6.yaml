# pdegcnn train rite/cde6 data.root=RITE
# CDE-PDE-CNN 6 for arteries against veins.
base: base/rite
model:
  layer: cde
  width: 16

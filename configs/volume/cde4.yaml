# pdegcnn train volume/cde4 data.root=FOLDER
# A PDE classifier of volumes, whose logits the cube's turns do not change.
base: base/volume_classes
model:
  layer: cde
  width: 24

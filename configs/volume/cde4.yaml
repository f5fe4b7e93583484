# pdegcnn train volume/cde4 data.root=FOLDER
# A PDE classifier of volumes, whose logits are invariant under the 24 rotations of the cube.
base: base/volume_classes
model:
  layer: cde
  width: 24

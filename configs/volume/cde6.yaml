# pdegcnn train volume/cde6 data.root=FOLDER
# A PDE network on M₃, for a folder of volumes and masks.
base: base/volume
model:
  layer: cde
  width: 24
  initial_velocity: 2

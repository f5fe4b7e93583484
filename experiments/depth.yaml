# pdegcnn sweep depth data.root=DRIVE
description: Depth for each type of layer, on a validation split of DRIVE.
configs: [drive/cnn6, drive/gcnn6, drive/cde6]
set:
  budget: 0.1667
  data.validation: 0.2
  test: false
grid:
  model.depth: [4, 6, 8, 12]
  seed: [0, 1, 2]

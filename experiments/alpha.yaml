# pdegcnn sweep alpha data.root=DRIVE
description: α from 0.5 to 1, on a validation split of DRIVE.
configs: [drive/cde6]
set:
  budget: 0.1667
  data.validation: 0.2
  test: false
grid:
  model.alpha: [0.5, 0.55, 0.6, 0.65, 0.7, 0.8, 0.9, 1.0]
  seed: [0, 1, 2]

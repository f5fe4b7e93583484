# pdegcnn sweep drive_short data.root=DRIVE
description: The DRIVE table in a sixth of the epochs, with three seeds.
configs: [drive/cnn6, drive/gcnn6, drive/cde6, drive/cnn12, drive/gcnn12, drive/cde12]
set:
  budget: 0.1667
grid:
  seed: [0, 1, 2]

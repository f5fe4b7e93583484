# pdegcnn sweep paper
description: Both of the paper's tables, with ten seeds. It looks for DRIVE in the working folder.
configs:
  - drive/cnn6 data.root=DRIVE
  - drive/gcnn6 data.root=DRIVE
  - drive/cde6 data.root=DRIVE
  - drive/cnn12 data.root=DRIVE
  - drive/gcnn12 data.root=DRIVE
  - drive/cde12 data.root=DRIVE
  - rotnist/lenet5
  - rotnist/gcnn4
  - rotnist/cde4
grid:
  seed: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]

# pdegcnn sweep drive data.root=DRIVE
description: The paper's DRIVE table, with ten seeds.
configs: [drive/cnn6, drive/gcnn6, drive/cde6, drive/cnn12, drive/gcnn12, drive/cde12]
grid:
  seed: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]

# pdegcnn sweep fast data.root=DRIVE
description: DRIVE in 2,000 steps of the tuned recipe, with three seeds.
configs: [drive/fast]
grid:
  seed: [0, 1, 2]

# pdegcnn sweep rite data.root=RITE
description: Arteries against veins on RITE, in 2,000 steps each, with three seeds.
configs: [rite/cde6, rite/cnn6, rite/gcnn6]
grid:
  seed: [0, 1, 2]

# pdegcnn sweep rite data.root=RITE
description: Arteries against veins on RITE, in a sixth of DRIVE's epochs, with three seeds.
configs: [rite/cnn6, rite/gcnn6, rite/cde6]
set:
  budget: 0.1667
grid:
  seed: [0, 1, 2]

# pdegcnn sweep digits_short
description: The digit table in a sixth of the epochs, with three seeds.
configs: [rotnist/lenet5, rotnist/gcnn4, rotnist/cde4]
set:
  budget: 0.1667
grid:
  seed: [0, 1, 2]

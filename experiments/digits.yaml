# pdegcnn sweep digits
description: The paper's digit table, on upright digits, with ten seeds.
configs: [rotnist/lenet5, rotnist/gcnn4, rotnist/cde4]
grid:
  seed: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]

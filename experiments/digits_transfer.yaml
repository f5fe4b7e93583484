# pdegcnn sweep digits_transfer
description: Trained on upright digits and tested on rotated ones, in a sixth of the epochs.
configs:
  - rotnist/lenet5 optim.lr=0.004  # chosen on upright validation data
  - rotnist/gcnn4
  - rotnist/cde4
  - rotnist/cde4_invariant
set:
  budget: 0.1667
  data.test_rotation: 180
grid:
  seed: [0, 1, 2]

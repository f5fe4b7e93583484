# pdegcnn sweep digits_rotated
description: Digits rotated by ±180°, in a sixth of the epochs.
configs:  # the rates were chosen on validation data
  - rotnist/lenet5 optim.lr=0.004
  - rotnist/gcnn4 optim.lr=0.01
  - rotnist/cde4
  - rotnist/cde4_invariant
set:
  budget: 0.1667
  data.rotation: 180
grid:
  seed: [0, 1, 2]

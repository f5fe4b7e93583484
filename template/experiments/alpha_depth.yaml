# pdegcnn sweep alpha_depth out=runs/alpha_depth
description: Your layer at each α and depth. It is scored on validation data, since this chooses settings.
configs: [mine]
set:
  steps: 200
  test: false
  trainer.check_val_every_n_epoch: 5
grid:
  model.alpha: [0.55, 0.75, 1]
  model.depth: [4, 8]
  seed: [0, 1]

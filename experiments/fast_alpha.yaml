# pdegcnn sweep fast_alpha data.root=DRIVE
description: α from 0.5 to 1 on the tuned recipe, in 1,000 steps, on five validation images.
configs: [drive/fast]
set:
  budget: 0.5
  data.validation: 0.25
  test: false
  trainer.check_val_every_n_epoch: 5
grid:
  model.alpha: [0.5, 0.6, 0.65, 0.7, 1.0]
  seed: [0, 1, 2]

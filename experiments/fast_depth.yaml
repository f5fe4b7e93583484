# pdegcnn sweep fast_depth data.root=DRIVE
description: Depth with skips on the tuned recipe, in 1,000 steps, on five validation images.
configs: [drive/fast, drive/fast_cnn]
set:
  budget: 0.5
  data.validation: 0.25
  test: false
  trainer.check_val_every_n_epoch: 5
  model.skips: true
grid:
  model.depth: [4, 6, 12]
  seed: [0, 1, 2]

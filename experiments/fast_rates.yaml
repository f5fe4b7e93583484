# pdegcnn sweep fast_rates data.root=DRIVE
description: The learning rate for each network of the experiment `fast`, in 1,000 steps, on five validation images.
configs: [drive/fast, drive/fast_cnn, drive/fast_gcnn, drive/fast_unet]
set:
  budget: 0.5
  data.validation: 0.25
  test: false
  trainer.check_val_every_n_epoch: 5
grid:
  optim.lr: [0.01, 0.03, 0.08]

# pdegcnn sweep fast_images data.root=DRIVE
description: Each type of layer on 1, 3 and 15 training images, in 1,000 steps, on five validation images.
configs: [drive/fast, drive/fast_cnn, drive/fast_gcnn]
set:
  budget: 0.5
  data.validation: 0.25
  test: false
  trainer.check_val_every_n_epoch: 5
grid:
  data.train_images: [1, 3, 15]
  seed: [0, 1, 2]

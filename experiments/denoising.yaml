# pdegcnn sweep denoising data.root=Denoising
format_version: 2
description: Gaussian noise with σ = 25, in two minutes for each network, after a search over the learning rate.
configs: [restore/pde, restore/dncnn, restore/unet]
baseline: restore/dncnn
seconds: 120
search:
  optim.lr: [x0.33, x1, x2.5]
set:
  data.noise: 25
  trainer.max_epochs: 1
  trainer.check_val_every_n_epoch: 100
grid:
  seed: [0, 1, 2]

# pdegcnn sweep study data.root=FOLDER
format_version: 2
description: The general-purpose segmentation networks, in five minutes each, after a search over the learning rate.
configs: [folder/quick, folder/pde, folder/gcnn, folder/strided_unet]
baseline: folder/strided_unet
seconds: 310
search:
  optim.lr: [x0.33, x1, x2.5]
trials:
  budget: 0.1
  scores: null
  trainer.check_val_every_n_epoch: 100
set:
  scores: [cldice, betti]
  data.seed: 0
  data.test: 0.25
  trainer.check_val_every_n_epoch: 2
grid:
  seed: [0, 1, 2]

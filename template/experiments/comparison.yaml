# pdegcnn sweep comparison out=runs/comparison
description: Your layer against convection and a U-Net, in equal training time. Raise the seconds for a real result.
configs: [mine, lines/convection, lines/unet]
baseline: lines/unet
seconds: 6
set:
  trainer.check_val_every_n_epoch: 5
grid:
  seed: [0, 1, 2]

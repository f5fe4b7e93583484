# pdegcnn sweep lines
description: Convection, a G-CNN and a U-Net on generated broken lines, in equal time. This is pdegcnn demo.
configs: [lines/convection, lines/gcnn, lines/unet]
baseline: lines/unet
seconds: 30
set:
  trainer.check_val_every_n_epoch: 5
grid:
  seed: [0, 1, 2]

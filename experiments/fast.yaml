# pdegcnn sweep fast data.root=DRIVE
description: Each type of layer and a U-Net on DRIVE, in 2,000 steps of the tuned recipe, with three seeds.
configs: [drive/fast, drive/fast_cnn, drive/fast_gcnn, drive/fast_unet]
grid:
  seed: [0, 1, 2]

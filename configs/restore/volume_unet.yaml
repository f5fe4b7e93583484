# pdegcnn train restore/volume_unet data.root=FOLDER data.noise=25
# The network of volume/unet, restoring volumes.
base: volume/unet
task: restoration
loss: mse
data:
  kind: cases
  augment: [flip]
optim:
  lr: 0.007

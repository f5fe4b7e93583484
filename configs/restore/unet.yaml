# pdegcnn train restore/unet data.root=FOLDER data.noise=25
# The U-Net of folder/strided_unet, restoring images.
base: base/restore
model:
  architecture: strided_unet
optim:
  lr: 0.015

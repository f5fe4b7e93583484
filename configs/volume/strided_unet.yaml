# pdegcnn train volume/strided_unet data.root=FOLDER
# The residual U-Net of folder/strided_unet, in 3D.
base: base/volume
model:
  architecture: strided_unet
optim:
  lr: 0.01

# pdegcnn train folder/strided_unet data.root=FOLDER
# A residual U-Net of MONAI's design, with strided convolutions, on the recipe of folder/tuned.
base: folder/tuned
model:
  architecture: strided_unet
optim:
  lr: 0.02

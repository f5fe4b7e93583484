# pdegcnn compare FOLDER --with examples/monai_unet.yaml
# MONAI's residual U-Net (pip install monai) on the recipe of folder/unet.
base: folder/unet
name: monai_unet
model:
  network:
    _target_: monai.networks.nets.UNet
    spatial_dims: 2
    channels: [16, 32, 64]
    strides: [2, 2]
    num_res_units: 2
    norm: batch  # the statistics of a patch are not those of a whole image
  size_multiple: 4

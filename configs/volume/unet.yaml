# pdegcnn train volume/unet data.root=FOLDER
# A small 3D U-Net: volume/cnn6 with blocks at the full resolution too.
base: volume/cnn6
model:
  depth: 8
  pooling: [0, 1, 2, 2, 1, 0]
  width: 16
  stem_width: 16

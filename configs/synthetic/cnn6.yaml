# pdegcnn train synthetic/cnn6
# drive/cnn6 on synthetic vessels, which need no download.
base: drive/cnn6
data:
  kind: synthetic
  patch_size: 40
  patches_per_epoch: 512
optim:
  gamma: 0.7
trainer:
  max_epochs: 5

# pdegcnn train folder/cde4 data.root=FOLDER
# The PDE classifier on a dataset with one folder per class.
base: rotnist/cde4
model:
  in_channels: 3
data:
  kind: classes
  image_size: 32
  batch_size: 32
  validation: 0.15
optim:
  lr: 0.01

# pdegcnn train folder/cde6 data.root=FOLDER
# CDE-PDE-CNN 6 on a folder of images and masks.
base: drive/cde6
data:
  kind: masks
  validation: 0.15

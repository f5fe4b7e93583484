# pdegcnn train drive/fast_gcnn data.root=DRIVE
# The paper's G-CNN 6 on the recipe of drive/fast.
base: drive/fast_cnn
model:
  layer: gcnn
  width: 10

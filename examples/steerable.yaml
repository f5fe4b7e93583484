# pdegcnn compare FOLDER --with examples/steerable.yaml
# folder/gcnn with the steerable convolutions of steerable.py (pip install e2cnn).
base: folder/gcnn
name: steerable
plugins: [steerable.py]
model:
  layer: steerable

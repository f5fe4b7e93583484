# pdegcnn train demo/cde6
# The PDE network of pdegcnn demo.
base: base/demo
model:
  layer: cde
  width: 16

# pdegcnn train demo/cde6
# A PDE network on synthetic vessels, in 400 steps.
base: base/demo
model:
  layer: cde
  width: 16

# pdegcnn train mine
# Your layer in the network of lines/convection, on generated broken lines.
base: lines/convection
label: Ours
plugins: [mylab.layers]
model:
  layer: mylab
  depth: 8
  width: 12

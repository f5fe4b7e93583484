# pdegcnn train lines/convection
# Ten layers of convection with skips, which start by looking 3 pixels away.
base: base/lines
model:
  layer: convection
  depth: 10
  width: 16
  skips: true
  stem_size: 5
  initial_velocity: 3
optim:
  lr: 0.06

# pdegcnn train lines/convection
# Ten layers of convection with skips, with initial velocities of up to 3 pixels.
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

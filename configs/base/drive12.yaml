# The paper trains its 12-layer networks for longer.
base: base/drive
model:
  depth: 12
optim:
  gamma: 0.96
trainer:
  max_epochs: 80

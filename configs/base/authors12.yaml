# The paper trains its 12-layer networks for longer.
base: base/authors
model:
  depth: 12
optim:
  gamma: 0.96
trainer:
  max_epochs: 80

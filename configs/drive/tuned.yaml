# pdegcnn train drive/tuned data.root=DRIVE
# Ten layers with skips, in 24,000 steps of the tuned recipe.
base: drive/fast
loss: {_target_: cross_entropy_dice, weight: [1, 1.4]}
model:
  depth: 10
  skips: true
  stem_size: 5
optim:
  lr: 0.025
trainer:
  max_epochs: 120

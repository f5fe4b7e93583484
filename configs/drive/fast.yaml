# pdegcnn train drive/fast data.root=DRIVE
# The paper's CDE-PDE-CNN 6 with ReLUs, in 2,000 steps of the tuned recipe.
base: base/tuned
loss: {_target_: cross_entropy_dice, weight: [1, 1.6]}
model:
  layer: cde
  width: 16
  stem_relu: true

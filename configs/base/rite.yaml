# Arteries against veins, with crossings and uncertain vessels left out, on the tuned recipe.
base: base/tuned
loss: {_target_: cross_entropy_dice, dice_weight: 1}
data:
  kind: masks
  images: images
  labels: av
  label_values: [black, red, blue]
  class_names: [background, artery, vein]
  void: [green, white]

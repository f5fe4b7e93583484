# pdegcnn train rite/cde6 data.root=RITE
# CDE-PDE-CNN 6 on RITE: arteries against veins, with crossings and uncertain vessels left out.
base: drive/cde6
data:
  kind: masks
  images: images
  labels: av
  label_values: [black, red, blue]
  class_names: [background, artery, vein]
  void: [green, white]

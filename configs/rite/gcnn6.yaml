# pdegcnn train rite/gcnn6 data.root=RITE
# G-CNN 6 on RITE: arteries against veins, with crossings and uncertain vessels left out.
base: drive/gcnn6
data:
  kind: masks
  images: images
  labels: av
  label_values: [black, red, blue]
  class_names: [background, artery, vein]
  void: [green, white]

# pdegcnn sweep hippocampus data.root=Task04_Hippocampus
description: The two parts of the hippocampus in MRI, upright and rotated, in 3,000 steps each, with three seeds.
configs:
  - volume/cde6
  - volume/cnn6
  - volume/gcnn6
  - volume/quick
  - volume/quick model.learned_pose=true
set:
  data.validation: 0.1
  data.turned: true
  data.label_values: [0, 1, 2]
  data.class_names: [background, anterior, posterior]
grid:
  seed: [0, 1, 2]

# pdegcnn compare study_lines
description: The general-purpose segmentation networks, on the generated broken lines.
configs: [folder/pde, folder/gcnn, folder/unet]
baseline: folder/unet
set:
  data.kind: lines
  data.validation: 0.2
  model.in_channels: 1

# pdegcnn compare study_lines
description: The networks for anyone's masks, on the generated broken lines.
configs: [folder/pde, folder/gcnn, folder/unet]
baseline: folder/unet
set:
  data.kind: lines
  data.validation: 0.2
  model.in_channels: 1

# pdegcnn sweep fast_terms data.root=DRIVE
description: Each term of the PDE with a ReLU and without, in 400 steps of the tuned recipe, on five validation images.
configs:
  - drive/fast name=with_relu
  - drive/fast name=without_relu model.activation=none model.stem_relu=false
set:
  steps: 400
  data.validation: 0.25
  test: false
  trainer.check_val_every_n_epoch: 100
grid:
  model.options.terms:
    - [convection]
    - [convection, diffusion]
    - [convection, dilation]
    - [convection, dilation, erosion]
    - [dilation, erosion]
  seed: [0, 1, 2]

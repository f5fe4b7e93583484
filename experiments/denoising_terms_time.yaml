# pdegcnn sweep denoising_terms_time data.root=Denoising
format_version: 2
description: The PDE's terms in denoising, with a ReLU after each block and without, in 30 seconds each.
configs:
  - base/denoising_terms name=with_relu
  - base/denoising_terms name=without_relu model.activation=none
seconds: 30
grid:
  model.options.terms:
    - [convection]
    - [convection, diffusion]
    - [convection, dilation, erosion]
  seed: [0, 1, 2]

# pdegcnn sweep denoising_terms_steps data.root=Denoising
format_version: 2
description: The PDE's terms in denoising, with a ReLU after each block and without, in 300 steps each, for three α.
configs:
  - base/denoising_terms name=with_relu
  - base/denoising_terms name=without_relu model.activation=none
set:
  steps: 300
grid:
  model.options.terms:
    - [convection]
    - [convection, diffusion]
    - [convection, dilation, erosion]
  model.alpha: [0.55, 0.65, 1]
  seed: [0, 1, 2]

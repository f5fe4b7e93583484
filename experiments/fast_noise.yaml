# pdegcnn sweep fast_noise data.root=DRIVE out=runs/noise, and then pdegcnn robustness runs/noise --under noise=0.02,0.05,0.1
description: With diffusion and without, trained on noisy images for 400 steps of the tuned recipe, on five validation images.
configs:
  - drive/fast name=convection model.options.terms=[convection]
  - drive/fast name=convection+diffusion model.options.terms=[convection,diffusion]
  - drive/fast name=cde
  - drive/fast name=cde+diffusion model.layer=cdde
set:
  steps: 400
  data.augment: [flip, {_target_: noise, sigma: 0.1}]
  data.validation: 0.25
  test: false
  trainer.check_val_every_n_epoch: 100
grid:
  seed: [0, 1, 2]

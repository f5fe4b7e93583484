# pdegcnn train restore/gaussian25 data.root=Denoising
# The bundled denoiser: restore/pde on Gaussian noise with σ = 25, in 32,000 steps.
base: restore/pde
data:
  noise: 25
  patches_per_epoch: 4000
optim:
  lr: 0.03
trainer:
  max_epochs: 64
  check_val_every_n_epoch: 16

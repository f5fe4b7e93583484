# pdegcnn train restore/blind data.root=Denoising
# A denoiser for any σ from 5 to 55, on patches that are wider than its reach. docs/weights.md has the bundled one's commands.
base: restore/gaussian25
weights: restore/gaussian25
data:
  noise: [5, 55]
  patch_size: 128
  batch_size: 4
  patches_per_epoch: 2000
optim:
  lr: 0.008
trainer:
  max_epochs: 4
  check_val_every_n_epoch: 1

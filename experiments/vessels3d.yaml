# pdegcnn sweep vessels3d data.root=vesselmnist3d.npz
description: Aneurysms in VesselMNIST3D, upright and rotated, in 1,000 steps each, with three seeds.
configs: [volume/cde4, volume/cnn4, volume/gcnn4]
set:
  data.turned: true
grid:
  seed: [0, 1, 2]

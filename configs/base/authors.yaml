# What the authors' own code does on DRIVE, where the paper is silent. docs/protocol.md compares it with ours.
base: base/drive
model:
  input_highpass: 0
  input_contrast: 0
  statistics: image
data:
  batch_size: 8
  patch_overhang: 0
  patch_overlap: 16

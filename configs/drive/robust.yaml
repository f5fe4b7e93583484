# pdegcnn train drive/robust data.root=DRIVE
# drive/tuned for other cameras: the green channel alone, and much augmentation.
base: drive/tuned
loss: {_target_: cross_entropy_dice, weight: [1, 1]}
model:
  input_mix: [0, 1, 0]
  input_highpass: 8
  input_contrast: 0.04
  input_floor: 0.15
  clear_surround: true
data:
  patch_anywhere: 0.3
  augment:
    - flip
    - {_target_: scale, probability: 0.7}
    - {_target_: colour, contrast: 0.7, brightness: 0.4}
    - {_target_: blur, probability: 0.3}
    - {_target_: noise, sigma: 0.02, probability: 0.4}
    - {_target_: jpeg, probability: 0.4}
trainer:
  max_epochs: 40

# pdegcnn train rotnist/cde4_invariant
# A PDE classifier whose logits are invariant under rotations by 90°.
base: rotnist/cde4
model:
  tail: rings
  stem_width: 8
  width: 20
  final_width: 24

# pdegcnn train rotnist/cde4_invariant
# A PDE classifier whose logits a quarter turn does not change.
base: rotnist/cde4
model:
  tail: rings
  stem_width: 8
  width: 20
  final_width: 24

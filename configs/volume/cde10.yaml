# pdegcnn train volume/cde10 data.root=FOLDER
# volume/cde6 with a third coarser grid, for structures that need more context.
base: volume/cde6
model:
  depth: 10
  pooling: [1, 2, 2, 3, 3, 2, 2, 1]

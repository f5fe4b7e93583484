# pdegcnn sweep authors data.root=DRIVE
description: The paper's DRIVE table under its authors' protocol, with one seed. Every epoch's weights are kept.
configs: [authors/cnn6, authors/gcnn6, authors/cde6, authors/cnn12, authors/gcnn12, authors/cde12]
set:
  trainer.callbacks: [{_target_: lightning.pytorch.callbacks.ModelCheckpoint, save_top_k: -1, save_weights_only: true}]

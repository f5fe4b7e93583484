# pdegcnn sweep authors data.root=DRIVE
description: The paper's DRIVE table under its authors' protocol, with one seed.
configs: [authors/cnn6, authors/cde6, authors/gcnn6, authors/cde12]

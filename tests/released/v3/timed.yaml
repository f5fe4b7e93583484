format_version: 2
configs: [synthetic/cde6, synthetic/cnn6]
baseline: synthetic/cnn6
seconds: 0.2
search: {optim.lr: [0.003, 0.01]}

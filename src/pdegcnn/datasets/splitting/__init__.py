"""Which cases belong together, and the splits and folds that keep them so."""

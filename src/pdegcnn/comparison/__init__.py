"""`pdegcnn compare`: a sweep with an equal budget, planned from a dataset and a number of minutes."""

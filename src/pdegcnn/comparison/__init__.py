"""`pdegcnn compare`: a sweep on equal terms that is planned from a data set and a number of minutes."""

"""Single files, decoded as they are stored. What their values mean is decided for a whole set, elsewhere."""

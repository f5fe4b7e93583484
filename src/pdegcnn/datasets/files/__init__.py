"""Decodes and writes single files. What their values mean is decided elsewhere, for a whole dataset."""

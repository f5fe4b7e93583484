"""Finds which files of a dataset make a case, and which split each case is in."""

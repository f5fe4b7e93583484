"""Decides what the values in a dataset's masks mean: which are background, classes and void."""

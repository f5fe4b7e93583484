"""Reads every file of a set once, and decides how all of them are to be read."""

"""Finds the groups of cases that belong together, and draws splits and folds that keep them whole."""

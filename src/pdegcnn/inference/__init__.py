"""Trained weights, applied to new images and scored on labelled ones."""

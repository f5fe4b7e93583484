"""Augmentations: callables from a sample to a sample.

A sample is a dict with an `image` [C, H, W] or [C, D, H, W] in [0, 1], a `target` and perhaps a `fov`. Whatever has
the image's size moves with it. Random numbers come from the global generators, which are seeded for each sample.
"""

"""Turns decoded images into a network's input: their channels, intensities, orientation and voxel size."""

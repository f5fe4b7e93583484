"""Grids of runs, and running them here or on SLURM."""

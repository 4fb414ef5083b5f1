"""Optimal estimation: a Gaussian prior on a grid, updated by the delays."""

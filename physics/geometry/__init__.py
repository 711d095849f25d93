"""Lenses, poses, the ground grid, and which pixels see which cells."""

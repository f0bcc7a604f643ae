"""Distributions of amounts on a grid, and of their sums."""

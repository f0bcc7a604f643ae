"""Moved to `magnus`."""

from msestimate.markov.uniformization.magnus import scaled_halves

__all__ = ["scaled_halves"]

"""Moments and distributions of present values in discrete time."""

"""Distributions of present values in continuous time, by simulation."""

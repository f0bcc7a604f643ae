"""Distributions of present values: of one life by simulation, of many lives, and over the draws."""

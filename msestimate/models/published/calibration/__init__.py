"""Calibrating intensities by age to a printed transition matrix."""

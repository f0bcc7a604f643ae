"""Polynomial interpolation in one variable or several."""

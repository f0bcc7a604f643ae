"""A study file, run from start to finish."""

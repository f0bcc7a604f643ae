"""Data simulated from a fit, observed in the same way as the real data."""

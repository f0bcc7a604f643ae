"""Sampling any posterior with NUTS, and its convergence diagnostics."""

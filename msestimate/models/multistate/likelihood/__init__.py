"""The log-likelihood of a multi-state model."""

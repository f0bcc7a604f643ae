"""The posterior of a multi-state model."""

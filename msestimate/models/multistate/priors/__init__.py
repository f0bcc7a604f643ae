"""The priors of a multi-state model."""

"""Maximum likelihood for a multi-state model."""

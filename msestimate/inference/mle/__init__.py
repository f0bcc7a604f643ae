"""Maximum likelihood, for any log-likelihood with a gradient."""

"""Maximum likelihood, posterior sampling, fits and their storage."""

"""Bootstrap and profile-likelihood intervals."""

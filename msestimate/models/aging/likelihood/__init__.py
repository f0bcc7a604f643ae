"""The log-likelihood of deaths under an aging model."""

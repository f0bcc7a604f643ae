"""Multi-state health models, from panel data to premiums with credible intervals."""

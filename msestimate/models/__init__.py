"""What is assumed: transitions, formulas, priors and the likelihood."""

"""A multi-state model as a source of replicated data, for the checks of fit and the parametric bootstrap."""

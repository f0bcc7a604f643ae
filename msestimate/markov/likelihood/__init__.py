"""The kernels of the log-likelihood of panels, counts and exposures."""

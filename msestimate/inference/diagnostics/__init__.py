"""Checks of fit: the data against replicates, results against the priors, and rates against life tables."""

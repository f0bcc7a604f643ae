"""From formulas and data to the design matrix of the log intensities."""

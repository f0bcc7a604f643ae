"""The PyMC model of an aging model, and its posterior."""

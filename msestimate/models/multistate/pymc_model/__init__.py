"""The PyMC model of a posterior: its variables, its data, and the coordinates that suit a sampler."""

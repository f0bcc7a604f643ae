"""Fitting a study's models, and working out the results that it asks for."""

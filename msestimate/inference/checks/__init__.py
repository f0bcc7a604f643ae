"""Checks of a fit against data."""

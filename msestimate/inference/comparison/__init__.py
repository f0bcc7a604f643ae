"""Choosing between models, and averaging them."""

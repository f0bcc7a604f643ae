"""Choosing between models: information criteria, LOO and cross-validation."""

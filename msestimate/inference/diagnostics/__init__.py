"""Checks of fit."""

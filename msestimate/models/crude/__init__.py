"""Occurrence–exposure rates, with no model to link the cells."""

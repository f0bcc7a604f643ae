"""Aggregate data: exposures, transition counts and lifetimes."""

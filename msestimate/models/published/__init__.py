"""Rates that are given: known rates, life tables and printed transition matrices."""

"""Portfolios: groups of identical policies, and tables with a row for each policy."""

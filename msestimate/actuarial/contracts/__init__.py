"""Contracts, and the payment rules that they turn into."""

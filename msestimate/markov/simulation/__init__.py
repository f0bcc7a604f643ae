"""Simulated paths of a Markov process."""

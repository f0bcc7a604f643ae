"""Transition probabilities and discounted occupancy times, by uniformization."""

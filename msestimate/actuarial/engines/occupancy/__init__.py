"""State probabilities, expected years in each state, and first passage times."""

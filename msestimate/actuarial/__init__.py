"""Lives, contracts, present values and their distributions, for every draw at once."""

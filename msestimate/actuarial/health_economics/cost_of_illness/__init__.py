"""The cost of an illness along a Markov chain in discrete steps."""

"""`MultiState`: a Markov model on any graph, with a formula for each log intensity."""

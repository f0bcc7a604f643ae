"""Array mathematics of Markov processes, and the compiled kernels."""

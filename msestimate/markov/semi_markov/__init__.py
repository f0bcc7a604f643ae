"""Semi-Markov processes: Kolmogorov's and Thiele's equations when rates depend on durations."""

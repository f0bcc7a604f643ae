"""The methods of `Life`, by topic: expectancies and probabilities, transitions, and values of contracts."""

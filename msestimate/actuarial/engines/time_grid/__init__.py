"""The grid of times on which a life's future is computed."""

"""From a transition matrix to the intensities that reproduce it."""

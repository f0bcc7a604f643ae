"""One person's future or several people's, and the objects that a life returns."""

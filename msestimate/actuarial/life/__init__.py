"""One person's future, and the results that it gives."""

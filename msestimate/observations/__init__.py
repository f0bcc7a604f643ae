"""Reading and checking what was observed."""

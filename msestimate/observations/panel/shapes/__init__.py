"""Making a panel from a table of another shape."""

"""Reading a file or a DataFrame into a table with typed columns."""

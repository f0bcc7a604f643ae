"""From the bytes of a file to a table. The libraries for each format load when a file needs them."""

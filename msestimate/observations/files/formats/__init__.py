"""One module for each file format, and for what the formats share."""

"""One module for each file format or family of formats."""

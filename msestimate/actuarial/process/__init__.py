"""The process that payments are made on: intensities by draw, and who starts where."""

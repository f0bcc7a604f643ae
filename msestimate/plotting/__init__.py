"""Plots of arrays and frames. Nothing here imports the rest of the package, or knows its classes.

A `plot` method checks its arguments, takes out the arrays and calls a function here. It imports that
function when it is called, so that matplotlib loads on first use.
"""

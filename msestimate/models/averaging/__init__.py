"""An average of fits, which is a fit like any other."""

"""Drawing arrays and frames. Nothing here knows a class of the package."""

"""The checks, as methods of a fit."""


class Checking:
    """What every fit inherits."""

"""The cap on a log rate, which the kernels and every prediction share."""

import numpy as np

from msestimate.core.arrays import Floats

LARGEST_LOG_RATE = 200.0  # far past any likely rate, and its square is still finite


def capped_exp(log_rates: Floats) -> Floats:
    """Rates from their logs, in place."""
    return np.asarray(np.exp(np.minimum(log_rates, LARGEST_LOG_RATE, out=log_rates), out=log_rates))

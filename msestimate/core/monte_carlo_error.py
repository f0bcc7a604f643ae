"""The Monte Carlo error of a quantile of draws (Vehtari et al. 2021).

Chains are taken end to end as one sequence. Where they disagree, that shows as correlation at long lags.
"""

import numpy as np
from scipy.special import betaincinv, ndtr

from msestimate.core.arrays import Floats


def quantile_error(draws: Floats, p: float, *, independent: bool) -> tuple[Floats, Floats]:
    """For draws by row: each column's standard error, and the independent draws that they are worth."""
    n, ordered = len(draws), np.sort(draws, axis=0)
    size = np.full(draws.shape[1], float(n))
    if not independent:
        size /= _correlation_time(1.0 * (draws <= ordered[min(int(p * n), n - 1)]))
    # The share of the distribution that lies below the sample's quantile has a beta distribution.
    shares = betaincinv(size * p + 1, size * (1 - p) + 1, ndtr([[-1.0], [1.0]]))
    places = np.array([np.floor(shares[0] * n), np.ceil(shares[1] * n)]).clip(1, n).astype(np.int64) - 1
    low, high = np.take_along_axis(ordered, places, axis=0)
    with np.errstate(invalid="ignore"):  # infinite draws
        return np.where(np.isnan(ordered[-1]), np.nan, np.where(low == high, 0.0, (high - low) / 2)), size


def _correlation_time(series: Floats) -> Floats:
    """By Geyer's rule: pairs of autocorrelations, never rising, up to the first that is not positive."""
    n = len(series)
    spectrum = np.fft.rfft(series - series.mean(axis=0), 2 * n, axis=0)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[: n - n % 2]
    varies = np.ptp(series, axis=0) > 0
    pairs = (covariance[0::2] + covariance[1::2]) / np.where(varies, covariance[0], 1.0)
    time = 2 * np.minimum.accumulate(pairs, axis=0).clip(0).sum(axis=0) - 1
    return np.where(varies, np.maximum(time, 1 / np.log10(max(n, 10))), 1.0)

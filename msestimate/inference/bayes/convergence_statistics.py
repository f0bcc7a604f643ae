"""Rank-normalised split R-hat, and bulk and tail ESS (Vehtari et al. 2021), for many parameters at once.

The figures are ArviZ's. It takes one parameter at a time, which costs more than a small posterior does, and
many seconds for thousands of groups.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri
from scipy.stats import rankdata

from msestimate.core.arrays import Floats

_VALUES_AT_ONCE = 500_000
_TAILS = 0.05, 0.95


def diagnostics(draws: Floats) -> dict[str, Floats]:
    """Of draws by chain, draw and parameter. A single chain's R-hat compares its quarters."""
    width = max(1, _VALUES_AT_ONCE // (draws.shape[0] * draws.shape[1]))
    with np.errstate(invalid="ignore", divide="ignore"):  # a chain that never moved gives NaN, which fails
        found = [
            _of_some(np.ascontiguousarray(np.moveaxis(draws[..., first : first + width], -1, 0)))
            for first in range(0, draws.shape[-1], width)
        ]
    return dict(zip(("r_hat", "ess_bulk", "ess_tail"), np.concatenate(found, axis=1), strict=True))


def _of_some(draws: Floats) -> Floats:
    """Here and below, arrays are by parameter, chain and draw."""
    halves = _split(draws)
    scores = _normal_scores(halves)
    limits = np.quantile(draws, _TAILS, axis=(1, 2), keepdims=True)
    tail = np.minimum(*(_effective_size(1.0 * (halves <= limit)) for limit in limits))
    pieces, bulk = (halves, scores) if draws.shape[1] > 1 else (_split(halves), _split(scores))
    folded = _normal_scores(np.abs(pieces - np.median(pieces, axis=(1, 2), keepdims=True)))
    found = np.array([np.maximum(_r_hat(bulk), _r_hat(folded)), _effective_size(scores), tail])
    return np.where(np.isnan(draws).any(axis=(1, 2)), np.nan, found)


def _split(draws: Floats) -> Floats:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: Floats) -> Floats:
    size = draws[0].size
    doubled = 2 * rankdata(np.nan_to_num(draws).reshape(-1, size), axis=1)  # ties share half ranks
    scores = ndtri((np.arange(2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    return np.asarray(scores[doubled.astype(np.int64)].reshape(draws.shape))


def _r_hat(draws: Floats) -> Floats:
    n = draws.shape[-1]
    within = draws.var(axis=-1).mean(axis=-1) * np.divide(n, n - 1)
    return np.asarray(np.sqrt(draws.mean(axis=-1).var(axis=-1, ddof=1) / within + (n - 1) / n))


def _effective_size(draws: Floats) -> Floats:
    """Geyer's rule: sum pairs of autocorrelations, never rising, up to the first that is not positive."""
    n, size, means = draws.shape[-1], draws[0].size, draws.mean(axis=-1)
    length = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(draws - means[..., None], length)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :n] / n
    total = covariance[:, :1] + means.var(axis=-1, ddof=1, keepdims=True)
    correlation = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / total
    correlation[:, 0] = 1.0
    count = max(1, (n - 1) // 2)
    even = correlation[:, : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    counted = np.logical_and.accumulate(pairs > 0, axis=1) & (np.arange(count) < count - 1)
    last = np.arange(len(draws)), counted.sum(axis=1)
    rest = np.where((even[last] > 0) | (pairs[last] >= 0), even[last], 0.0)
    time = 2 * np.where(counted, np.minimum.accumulate(pairs, axis=1), 0.0).sum(axis=1) - 1 + rest
    return np.where(np.ptp(draws, axis=(1, 2)) > 0, size / np.maximum(time, 1 / np.log10(size)), size)

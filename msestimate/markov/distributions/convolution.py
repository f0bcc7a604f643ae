"""The distribution of a sum of many independent amounts, through its characteristic function.

A sum of nᵢ copies of each amount has φ(ω) = Π φᵢ(ω)^nᵢ. Each φᵢ is that of a histogram, taken in closed form,
so no rounding to a grid builds up with n. A Fourier series inverts φ on a window that Chernoff's bound
chooses, so a million terms cost no more than two. Sums of atoms on one lattice are taken out first and
inverted exactly. Arrays have a row for each column of draws.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy import fft, ndimage, special

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.distributions.histograms import Histogram, histogram_of

_OUTSIDE = 1e-9  # the most mass on either side of the window
_LIGHTEST = 1e-12  # atom
_FIRST_TERMS = 128  # of the series, which are enough for a smooth sum
_MARGIN = 0.02  # of the window, on each side, into which a jump of the density may be blurred


@dataclass(frozen=True)
class Summand:
    """So many copies of `shift` plus an amount spread evenly in bins. An atom is a bin of no width."""

    copies: int
    lower: Floats
    upper: Floats
    masses: Floats  # by row and bin
    perturbed: Floats  # the masses, perturbed by their standard error
    shift: Floats

    def rows(self, rows: Ints) -> "Summand":
        return replace(self, masses=self.masses[rows], perturbed=self.perturbed[rows], shift=self.shift[rows])


def moment_matched(lower: Floats, upper: Floats, masses: Floats, mean: Floats, variance: Floats) -> Floats:
    """The masses, tilted as little as possible to have these moments. Atoms stay where they are."""
    sd = np.sqrt(np.where(variance > 0, variance, 1.0))[:, None]
    first = ((lower + upper) / 2 - mean[:, None]) / sd
    second = first**2 + ((upper - lower) / sd) ** 2 / 12 - 1
    # An error in the mean grows fastest with the number of copies, so the mean is matched last.
    for wanted in ([first, second], [first, second], [first]):
        terms = np.stack(wanted, axis=1)
        gaps = terms @ masses[..., None]
        terms -= gaps
        sizes = np.sqrt(terms**2 @ masses[..., None]) + 1e-12
        terms /= sizes
        moments = (terms * masses[:, None]) @ terms.transpose(0, 2, 1)
        slopes = np.linalg.pinv(moments, rcond=1e-6, hermitian=True) @ (gaps / sizes)
        masses = masses * np.clip(1 - (slopes * terms).sum(axis=1), 0.25, 4.0)
        masses /= masses.sum(axis=1, keepdims=True)
    return masses


def _support(summands: Sequence[Summand]) -> tuple[Floats, Floats]:
    """The least and the greatest sum."""
    least = [s.copies * (np.where(s.masses > 0, s.lower, np.inf).min(axis=1) + s.shift) for s in summands]
    most = [s.copies * (np.where(s.masses > 0, s.upper, -np.inf).max(axis=1) + s.shift) for s in summands]
    return np.sum(least, axis=0), np.sum(most, axis=0)


def window(summands: Sequence[Summand], sd: Floats) -> tuple[Floats, Floats]:
    """Bounds on all but `_OUTSIDE` of the sum, from P(X > x) ≤ E[exp(θX)]·exp(−θx). `sd` is above zero."""
    low, high = 1e-4 / sd.max(), 30 / sd.min()
    slopes = np.geomspace(low, high, min(400, math.ceil(3 * math.log(high / low))))
    least, most = _support(summands)
    return np.maximum(least, -_chernoff_bound(summands, slopes, -1)), np.minimum(
        most, _chernoff_bound(summands, slopes, 1)
    )


def _chernoff_bound(summands: Sequence[Summand], slopes: Floats, sign: int) -> Floats:
    bounds = -math.log(_OUTSIDE) / slopes
    for one in summands:
        far = sign * (one.upper if sign > 0 else one.lower)
        centre = far[one.masses[0].cumsum().searchsorted(0.5)]
        growth = np.exp(np.minimum(np.outer(far - centre, slopes), 600.0))
        moments = one.masses @ (growth * special.exprel(-np.outer(one.upper - one.lower, slopes)))
        logs = np.where(moments < 1e100, np.log(np.maximum(moments, 1e-300)), np.inf)
        bounds = bounds + one.copies * (logs / slopes + centre + sign * one.shift[:, None])
    return bounds.min(axis=1)


def convolved(
    summands: Sequence[Summand], low: Floats, high: Floats, median_error: Floats, *, terms: int, points: int
) -> list[Histogram]:
    """The sum in each row, between `low` and `high`.

    It takes at most so many `terms` of the series and `points` of a lattice. `median_error` is an error of
    the cdf at the median that the caller knows of. It is added to the stated error, less so in the tails.
    """
    width = float((high - low).max())
    span, exact = _lattice(summands, width / points)
    values, masses = _atoms(summands, exact, span, low, width)
    start, period = low - _MARGIN * width, (1 + 2 * _MARGIN) * width
    whole, perturbed, atomic = _transforms(summands, exact, start, period, _FIRST_TERMS)
    if np.abs(whole - atomic)[:, _FIRST_TERMS // 4 :].max() > 1e-7:
        whole, perturbed, atomic = _transforms(summands, exact, start, period, terms)
    cells = max(2 * (whole.shape[1] - 1), terms)
    below = _cdf(whole - atomic, cells)
    error = np.abs(below - _cdf(whole - atomic, cells, blur=2.0)) + np.abs(_cdf(whole - perturbed, cells))
    # What straight lines between the edges miss.
    error[:, 1:-1] += np.abs(np.diff(below, 2)) / 8
    rising = np.maximum.accumulate(np.clip(below, 0.0, np.maximum(below[:, -1:], 0.0)), axis=1)
    # Ripples are cut off from above and from below alike, so that they do not add to the mean.
    falling = np.minimum.accumulate(np.clip(below, 0.0, rising[:, -1:])[:, ::-1], axis=1)[:, ::-1]
    edges = start[:, None] + np.linspace(0, period, cells + 1)
    below, error = (rising + falling) / 2, ndimage.maximum_filter1d(error, 9, axis=1)
    found = []
    for row, (least, most) in enumerate(zip(*_support(summands), strict=True)):
        bounded, cdf = _within_support(edges[row], below[row], least, most)
        added, kept = 2 * median_error[row] * np.sqrt(np.abs(cdf * (1 - cdf))), masses[row] > 0
        stated = np.interp(bounded, edges[row], error[row]) + added
        found.append(histogram_of(bounded, cdf, stated, values[row, kept], masses[row, kept]))
    return found


def _within_support(edges: Floats, below: Floats, least: float, most: float) -> tuple[Floats, Floats]:
    """The edges and the cdf, with whatever was blurred past the least or the greatest sum put back inside."""
    inside = (edges > least) & (edges < most)
    bounded = np.concatenate([[max(least, edges[0])], edges[inside], [min(most, edges[-1])]])
    return bounded, np.concatenate([[0.0], below[inside], below[-1:]]) * (below[-1] > 1e-9)


def _transforms(
    summands: Sequence[Summand], exact: Sequence[Ints], start: Floats, period: float, terms: int
) -> Floats:
    """E[exp(−iω(X − start))] for the sum, the sum with perturbed masses, and its exact atoms alone."""
    frequencies = 2 * np.pi * np.arange(terms + 1) / period
    logs, offset = np.zeros((3, len(start), terms + 1), dtype=complex), -start
    for one, atoms in zip(summands, exact, strict=True):
        middles, widths = (
            np.outer((one.lower + one.upper) / 2, frequencies),
            np.outer(one.upper - one.lower, frequencies),
        )
        basis = (np.exp(-1j * middles) * np.sinc(widths / (2 * np.pi))).view(float)
        parts = np.array([one.masses @ basis, one.perturbed @ basis, one.masses[:, atoms] @ basis[atoms]])
        logs += one.copies * _log(parts.view(complex))
        offset = offset + one.copies * one.shift
    return np.exp(logs - 1j * np.outer(offset, frequencies))


def _log(values: Floats) -> Floats:
    return np.log(np.maximum(np.abs(values), 1e-300)) + 1j * np.angle(values)


def _cdf(transform: Floats, cells: int, blur: float = 1.0) -> Floats:
    """At the edges of equal cells. The filter damps ripples, and leaves the first three moments alone."""
    orders = np.arange(transform.shape[1])
    damping = np.exp(-16 * (blur * orders / orders[-1]) ** 4)
    cell = np.exp(1j * np.pi * orders / cells) * np.sinc(orders / cells)
    masses = fft.irfft(transform * damping * cell, cells)
    return np.pad(masses.cumsum(axis=1), ((0, 0), (1, 0)))


def _lattice(summands: Sequence[Summand], finest: float) -> tuple[float, list[Ints]]:
    """A span, and each summand's atoms that differ by multiples of it. The heaviest are taken first."""
    weights = [np.where(one.lower == one.upper, one.masses.mean(axis=0), 0.0) for one in summands]
    atomic = _log_mass(summands, [weight > 0 for weight in weights])
    if atomic.max() < math.log(_LIGHTEST):
        return math.inf, [np.zeros(0, dtype=int) for _ in summands]
    span, chosen = math.inf, [[int(weight.argmax())] for weight in weights]
    others = [
        (-w[i], n, int(i)) for n, w in enumerate(weights) for i in np.flatnonzero(w) if i != chosen[n][0]
    ]
    for _, n, atom in sorted(others):
        gap = abs(summands[n].lower[atom] - summands[n].lower[chosen[n][0]])
        if math.isinf(span):
            ratio, finer = Fraction(1), gap
        else:
            ratio = Fraction(gap / span).limit_denominator(max(1, int(span / finest)))
            finer = span / ratio.denominator
        if finer >= finest and math.isclose(ratio.numerator * finer, gap, rel_tol=1e-10):
            span = finer
            chosen[n].append(atom)
    return span, [np.array(atoms) for atoms in chosen]


def _log_mass(summands: Sequence[Summand], marked: Sequence[Flags]) -> Floats:
    """Of the outcomes in which every copy falls in a marked bin."""
    parts = [one.copies * _log(one.masses @ bins).real for one, bins in zip(summands, marked, strict=True)]
    return np.sum(parts, axis=0)


def _atoms(
    summands: Sequence[Summand], exact: Sequence[Ints], span: float, low: Floats, width: float
) -> tuple[Floats, Floats]:
    """The values and masses of the sums of the exact atoms, by row and point of the lattice."""
    if not len(exact[0]):
        return np.zeros((len(low), 0)), np.zeros((len(low), 0))
    points = fft.next_fast_len(int(width / span) + 3, real=True)
    logs, origin = np.zeros((len(low), points // 2 + 1), dtype=complex), np.zeros(len(low))
    for one, atoms in zip(summands, exact, strict=True):
        base, pmf = one.lower[atoms[0]], np.zeros((points, len(low)))
        np.add.at(pmf, np.rint((one.lower[atoms] - base) / span).astype(int) % points, one.masses[:, atoms].T)
        logs += one.copies * _log(fft.rfft(pmf.T))
        origin += one.copies * (base + one.shift)
    masses = fft.irfft(np.exp(logs), points)
    if math.isinf(span):
        return origin[:, None], masses[:, :1]
    steps = np.floor((low - origin) / span).astype(int)[:, None] + np.arange(points)
    masses = np.take_along_axis(masses, steps % points, axis=1)
    values = origin[:, None] + span * steps
    # A sum that should be nothing must not count as a loss.
    values[np.abs(values) < 1e-10 * np.abs(origin)[:, None]] = 0.0
    return values, np.where(masses > _LIGHTEST, masses, 0.0)

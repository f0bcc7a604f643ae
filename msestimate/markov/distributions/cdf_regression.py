"""Local regression of cdfs, which gives many similar distributions from a few that are worked out in full.

Each distribution has some features that are cheap and exact, such as its moments. At every point of a grid
the cdfs of the few, the references, are regressed on their features, and the regression then gives the cdf of
all the others. The grid may be fixed, which keeps atoms in place, or be shifted and scaled with each
distribution. The grid, the features and the bandwidth are chosen by leave-one-out cross-validation among the
references, whose residuals are part of the stated error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import expit

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.distributions.histograms import SAME, Histogram, Histograms

_LEVELS = np.union1d(np.linspace(0, 1, 257), expit(np.linspace(-14, 14, 193)))
_MOST_ATOMS, _LIGHTEST = 512, 1e-6
_NOTICED = 1e-3  # the mass of an atom whose smearing counts as an error
_REFERENCES_A_REGRESSOR = 4
_BANDWIDTHS = (np.inf, 0.25, 0.12, 0.06)  # of the Gaussian weights in a regression, as a share of all ranks
_NOISE_MARGIN = 1.3  # the factor by which the residual variance may exceed the noise, and show no misfit


@dataclass(frozen=True)
class Scaling:
    """A distribution's values are `shift` + `scale` times those of the grid. Both are by column."""

    shift: Floats
    scale: Floats


def regressors_of(leading: Floats, features: Floats) -> Floats:
    """Uncorrelated regressors: a constant, the `leading` features, then the rest's principal components."""
    regressors = np.ones((len(features), 1))
    for block in (*np.hsplit(leading, leading.shape[1]), features):
        varied = block[:, block.std(axis=0) > 1e-9 * np.abs(block).max(axis=0)]
        varied = (varied - varied.mean(axis=0)) / varied.std(axis=0)
        rest = varied - regressors @ (regressors.T @ varied) / len(regressors)
        parts, sizes, _ = np.linalg.svd(rest, full_matrices=False)
        size = np.sqrt(len(regressors))
        regressors = np.hstack([regressors, size * parts[:, sizes > 1e-7 * size]])
    return regressors


def regressed(
    found: Sequence[Histogram],
    references: Ints,
    regressors: Floats,
    scalings: Sequence[Scaling],
    *,
    noisy: bool,
) -> list[Histogram]:
    """A histogram for each row of `regressors`. With `noisy`, the references' errors are independent."""
    table, regression = _best([_Cdfs(found, references, one) for one in scalings], references, regressors)
    every, left_out = np.arange(len(regressors)), regression.left_out()
    weights, near = regression.weights(every), regression.kernel_weights(every)
    near /= near.sum(axis=1, keepdims=True)
    # A leverage is the share of one reference's noise that reaches a prediction.
    leverage, usual = ((one**2).sum(axis=1, keepdims=True) for one in (weights, left_out))
    noise, misfit = near @ table.error**2, (table.below - left_out @ table.below) ** 2 / (1 + usual)
    misfit = np.maximum(near @ misfit - noisy * _NOISE_MARGIN * noise, 0.0) * (1 + leverage)
    error = np.sqrt(noise * (leverage if noisy else 1) + misfit + table.smeared**2)
    below = _monotone(weights @ table.below)
    points = table.scaling.shift[:, None] + table.scaling.scale[:, None] * table.points
    if min(one.lower[0] for one in found) >= 0:
        np.maximum(points, 0.0, out=points)
    return [
        Histogram(row[:-1], row[1:], cdf, off)
        for row, cdf, off in zip(points, below, error.astype(np.float32), strict=True)
    ]


@dataclass(frozen=True)
class _Regression:
    """Least squares in which a reference counts for more, the closer its rank in the first feature."""

    regressors: Floats
    ranks: Floats  # by column, from 0 to 1
    references: Ints
    bandwidth: float

    def kernel_weights(self, columns: Ints) -> Floats:
        """By column and reference."""
        distances = (self.ranks[columns, None] - self.ranks[self.references]) / self.bandwidth
        return np.exp(-(distances**2) / 2)

    def weights(self, columns: Ints, used: Flags | bool = True) -> Floats:
        """Each column's prediction as a weighted sum of the references."""
        roots = np.sqrt(self.kernel_weights(columns) * used)
        inverses = np.linalg.pinv(roots[:, :, None] * self.regressors[self.references])
        return np.asarray(np.einsum("ct,cta->ca", self.regressors[columns], inverses) * roots)

    def left_out(self) -> Floats:
        """Each reference's prediction as a weighted sum of the others."""
        return self.weights(self.references, ~np.eye(len(self.references), dtype=bool))


def _best(tables: Sequence["_Cdfs"], references: Ints, regressors: Floats) -> tuple["_Cdfs", _Regression]:
    ranks = np.argsort(np.argsort(regressors[:, min(1, regressors.shape[1] - 1)])) / len(regressors)
    counts = range(1, min(regressors.shape[1], len(references) // _REFERENCES_A_REGRESSOR) + 1)
    choices = []
    for count, bandwidth in product(counts, _BANDWIDTHS):
        regression = _Regression(regressors[:, :count], ranks, references, bandwidth)
        left_out = regression.left_out()
        choices += [(table.loss(left_out), table, regression) for table in tables]
    return min(choices, key=lambda choice: choice[0])[1:]


class _Cdfs:
    """The references' cdfs and their errors, by reference and point of one grid. An atom is two points."""

    def __init__(self, found: Sequence[Histogram], references: Ints, scaling: Scaling) -> None:
        self.scaling, shift, scale = scaling, scaling.shift[references], scaling.scale[references]
        cdfs = Histograms(found)
        quantiles = np.array([(cdfs.quantile(level) - shift) / scale for level in _LEVELS])
        finite = quantiles[np.isfinite(quantiles)]
        medians = np.append(np.quantile(quantiles, 0.5, axis=1, method="lower"), [finite.min(), finite.max()])
        atoms = _shared_atoms(found, shift, scale)
        points = np.unique(np.append(medians[np.isfinite(medians)], atoms))
        points = points[_is_new(points)]
        doubled = np.union1d(points[np.searchsorted(points, atoms, side="right") - 1], points[:1])
        sides = np.append(np.ones(len(points)), -np.ones(len(doubled)))
        points = np.append(points, doubled)
        order = np.lexsort((sides, points))
        self.points, sides = points[order], sides[order]
        values = shift + scale * self.points[:, None]
        read = [
            cdfs.cdf(x + side * SAME * np.abs(x) + min(side, 0) * 1e-300)
            for x, side in zip(values, sides, strict=True)
        ]
        self.below, self.error = np.transpose(read, (1, 2, 0))
        if np.isinf(quantiles).any():
            self.points = np.append(self.points, [np.inf, np.inf])
            self.below, self.error = (
                np.pad(one, ((0, 0), (0, 2)), "edge") for one in (self.below, self.error)
            )
        self.below[:, 0], self.below[:, -1] = 0.0, 1.0
        self.smeared = np.zeros(len(self.points))
        self._hidden = self._hidden_atoms(found, atoms, shift, scale)

    def loss(self, left_out: Floats) -> float:
        """The mean squared leave-one-out residual, with Anderson and Darling's weights for the tails."""
        cdf = self.below.mean(axis=0)
        missed = ((self.below - left_out @ self.below) ** 2).mean(axis=0) / (cdf * (1 - cdf) + 1e-3)
        return float(missed @ np.gradient(cdf) + self._hidden)

    def _hidden_atoms(self, found: Sequence[Histogram], atoms: Floats, shift: Floats, scale: Floats) -> float:
        """An atom that is not on the grid is smeared over a bin, which the points themselves cannot show."""
        values, masses = _atoms(found, shift, scale)
        kept, reach = np.sort(atoms), SAME * np.abs(values)
        missed = np.searchsorted(kept, values - reach) == np.searchsorted(kept, values + reach, side="right")
        missed &= masses > _NOTICED
        after = np.searchsorted(self.points, values[missed])
        for beside in (after - 1, after):
            np.maximum.at(self.smeared, np.clip(beside, 0, len(self.points) - 1), masses[missed] / 2)
        return float((masses[missed] ** 3).sum() / len(found))


def _atoms(found: Sequence[Histogram], shift: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """The places on the grid and the masses of all the references' atoms."""
    values, masses = [], []
    for one, by, times in zip(found, shift, scale, strict=True):
        mass = np.diff(one.below)
        is_atom = (
            np.isclose(one.lower, one.upper, rtol=SAME, atol=0) & np.isfinite(one.lower) & (mass > _LIGHTEST)
        )
        values.append((one.upper[is_atom] - by) / times)
        masses.append(mass[is_atom])
    return np.concatenate(values), np.concatenate(masses)


def _shared_atoms(found: Sequence[Histogram], shift: Floats, scale: Floats) -> Floats:
    """The heaviest of the atoms that several references have in one place."""
    values, masses = _atoms(found, shift, scale)
    order = np.argsort(values)
    values, firsts = values[order], np.flatnonzero(_is_new(values[order]))
    shared = np.diff(firsts, append=len(values)) > 2
    totals = np.add.reduceat(masses[order], firsts)[shared] if len(values) else masses
    return values[firsts[shared]][np.argsort(totals)[-_MOST_ATOMS:]]


def _is_new(ordered: Floats) -> Flags:
    return np.asarray(np.diff(ordered, prepend=-np.inf) > SAME * np.abs(ordered))


def _monotone(cdfs: Floats) -> Floats:
    """A regression can dip, so each row becomes the mean of its monotone upper and lower bounds."""
    np.clip(cdfs, 0.0, 1.0, out=cdfs)
    cdfs = (np.maximum.accumulate(cdfs, axis=1) + np.minimum.accumulate(cdfs[:, ::-1], axis=1)[:, ::-1]) / 2
    cdfs[:, 0], cdfs[:, -1] = 0.0, 1.0
    return cdfs

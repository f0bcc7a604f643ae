"""Many like distributions from a few that are worked out in full.

Each distribution has some traits that are cheap and exact, such as its moments. At every point of a grid the
cdfs of the few, the anchors, are regressed on their traits, and the regression then gives the cdf of all the
others. The grid may stand still, which keeps atoms in place, or shift and stretch with each distribution.
The grid, the traits and how local the regression is are chosen to best predict each anchor from the rest.
What that prediction misses is part of the stated error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.distributions.histograms import SAME, Histogram, Histograms

_LEVELS = np.union1d(np.linspace(0, 1, 257), expit(np.linspace(-14, 14, 193)))
_MOST_ATOMS, _LIGHTEST = 512, 1e-6
_NOTICED = 1e-3  # the mass of an atom whose smearing counts as an error
_ANCHORS_A_TRAIT = 4
_WIDTHS = (np.inf, 0.25, 0.12, 0.06)  # of the neighbourhood in a regression, as a share of all the ranks
_BY_CHANCE = 1.3  # residuals may exceed the anchors' own noise by this factor in variance, and show no misfit


@dataclass(frozen=True)
class Frame:
    """A distribution's values are `shift` + `scale` times those of the grid. Both are by column."""

    shift: Floats
    scale: Floats


def axes_of(leading: Floats, traits: Floats) -> Floats:
    """Uncorrelated traits by column: a constant, the `leading` ones, then the principal parts of the rest."""
    axes = np.ones((len(traits), 1))
    for block in (*np.hsplit(leading, leading.shape[1]), traits):
        varied = block[:, block.std(axis=0) > 1e-9 * np.abs(block).max(axis=0)]
        varied = (varied - varied.mean(axis=0)) / varied.std(axis=0)
        rest = varied - axes @ (axes.T @ varied) / len(axes)
        parts, sizes, _ = np.linalg.svd(rest, full_matrices=False)
        axes = np.hstack([axes, np.sqrt(len(axes)) * parts[:, sizes > 1e-7 * np.sqrt(len(axes))]])
    return axes


def blended(
    found: Sequence[Histogram], anchors: Ints, axes: Floats, frames: Sequence[Frame], *, noisy: bool
) -> list[Histogram]:
    """A histogram for each row of `axes`. With `noisy`, the errors of the anchors are independent."""
    table, regression = _best([_Table(found, anchors, frame) for frame in frames], anchors, axes)
    every, unseen = np.arange(len(axes)), regression.left_out()
    weights, near = regression.weights(every), regression.nearness(every)
    near /= near.sum(axis=1, keepdims=True)
    # A leverage is the share of one anchor's noise that reaches a prediction.
    leverage, usual = ((one**2).sum(axis=1, keepdims=True) for one in (weights, unseen))
    noise, misfit = near @ table.error**2, (table.below - unseen @ table.below) ** 2 / (1 + usual)
    misfit = np.maximum(near @ misfit - noisy * _BY_CHANCE * noise, 0.0) * (1 + leverage)
    error = np.sqrt(noise * (leverage if noisy else 1) + misfit + table.smeared**2)
    below = _rising(weights @ table.below)
    points = table.frame.shift[:, None] + table.frame.scale[:, None] * table.points
    if min(one.lower[0] for one in found) >= 0:
        np.maximum(points, 0.0, out=points)
    return [
        Histogram(row[:-1], row[1:], cdf, off)
        for row, cdf, off in zip(points, below, error.astype(np.float32), strict=True)
    ]


@dataclass(frozen=True)
class _Regression:
    """Least squares in which an anchor counts for more, the closer its rank in the first trait."""

    axes: Floats
    ranks: Floats  # by column, from 0 to 1
    anchors: Ints
    width: float

    def nearness(self, columns: Ints) -> Floats:
        """By column and anchor."""
        return np.exp(-(((self.ranks[columns, None] - self.ranks[self.anchors]) / self.width) ** 2) / 2)

    def weights(self, columns: Ints, used: Flags | bool = True) -> Floats:
        """Each column's prediction as a mix of the anchors."""
        roots = np.sqrt(self.nearness(columns) * used)
        inverses = np.linalg.pinv(roots[:, :, None] * self.axes[self.anchors])
        return np.asarray(np.einsum("ct,cta->ca", self.axes[columns], inverses) * roots)

    def left_out(self) -> Floats:
        """Each anchor's prediction as a mix of the others."""
        return self.weights(self.anchors, ~np.eye(len(self.anchors), dtype=bool))


def _best(tables: Sequence["_Table"], anchors: Ints, axes: Floats) -> tuple["_Table", _Regression]:
    ranks = np.argsort(np.argsort(axes[:, min(1, axes.shape[1] - 1)])) / len(axes)
    counts = range(1, min(axes.shape[1], len(anchors) // _ANCHORS_A_TRAIT) + 1)
    choices = []
    for regression in (_Regression(axes[:, :n], ranks, anchors, width) for n in counts for width in _WIDTHS):
        unseen = regression.left_out()
        choices += [(table.badness(unseen), table, regression) for table in tables]
    return min(choices, key=lambda choice: choice[0])[1:]


class _Table:
    """The anchors' cdfs and their errors, by anchor and point of one grid. An atom is two points."""

    def __init__(self, found: Sequence[Histogram], anchors: Ints, frame: Frame) -> None:
        self.frame, shift, scale = frame, frame.shift[anchors], frame.scale[anchors]
        laws = Histograms(found, np.ones(len(found)))
        quantiles = np.array([(laws.quantile(level) - shift) / scale for level in _LEVELS])
        finite = quantiles[np.isfinite(quantiles)]
        spread = np.append(np.quantile(quantiles, 0.5, axis=1, method="lower"), [finite.min(), finite.max()])
        atoms = _shared_atoms(found, shift, scale)
        points = np.unique(np.append(spread[np.isfinite(spread)], atoms))
        points = points[_is_new(points)]
        doubled = np.union1d(points[np.searchsorted(points, atoms, side="right") - 1], points[:1])
        sides = np.append(np.ones(len(points)), -np.ones(len(doubled)))
        points = np.append(points, doubled)
        order = np.lexsort((sides, points))
        self.points, sides = points[order], sides[order]
        values = shift + scale * self.points[:, None]
        read = [
            laws.cdf(x + side * SAME * np.abs(x) + min(side, 0) * 1e-300)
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

    def badness(self, unseen: Floats) -> float:
        """The mean square of what is missed, with the tails weighed as a sample would weigh them."""
        cdf = self.below.mean(axis=0)
        missed = ((self.below - unseen @ self.below) ** 2).mean(axis=0) / (cdf * (1 - cdf) + 1e-3)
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
    """The places on the grid and the masses of all the anchors' atoms."""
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
    """The heaviest of the atoms that several anchors have in one place."""
    values, masses = _atoms(found, shift, scale)
    order = np.argsort(values)
    values, firsts = values[order], np.flatnonzero(_is_new(values[order]))
    shared = np.diff(firsts, append=len(values)) > 2
    totals = np.add.reduceat(masses[order], firsts)[shared] if len(values) else masses
    return values[firsts[shared]][np.argsort(totals)[-_MOST_ATOMS:]]


def _is_new(ordered: Floats) -> Flags:
    return np.asarray(np.diff(ordered, prepend=-np.inf) > SAME * np.abs(ordered))


def _rising(cdfs: Floats) -> Floats:
    """A regression can dip, so each row is replaced by the mean of its rising bounds from above and below."""
    np.clip(cdfs, 0.0, 1.0, out=cdfs)
    cdfs = (np.maximum.accumulate(cdfs, axis=1) + np.minimum.accumulate(cdfs[:, ::-1], axis=1)[:, ::-1]) / 2
    cdfs[:, 0], cdfs[:, -1] = 0.0, 1.0
    return cdfs

"""A figure of every policy in a frame, put together from those of its groups."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from msestimate.actuarial.portfolio.model_points import Efforts, GroupValues, Valuer
from msestimate.actuarial.portfolio.policy_features import Group, groups_of
from msestimate.actuarial.portfolio.policy_values import Figure
from msestimate.core.arrays import Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import warn
from msestimate.markov.interpolation.kriging import Effort

_MANY_GROUPS = 200
_WARNED = 0.02  # a typical policy's relative error


class BlockValues:
    """Arrays are by row of the frame, output and perhaps column."""

    def __init__(
        self, valuer: Valuer, figure: Figure, tolerance: float | None, *, rough: bool = False
    ) -> None:
        """A `rough` figure is wanted only in a sum, in which its errors largely cancel."""
        self._rows = len(valuer.frame)
        groups = list(groups_of(valuer.basis, valuer.frame, by_state=False, by_premium=rough))
        if len(groups) > _MANY_GROUPS:
            warn(
                f"These policies fall into {len(groups):,} groups that need model points of their own, which "
                "is slow. That comes of many products or many levels of a covariate. Merge some of them."
            )
        self._groups = [
            GroupValues(valuer, group, figure, _efforts(valuer, group, tolerance, rough=rough))
            for group in groups
        ]

    @cached_property
    def central(self) -> Floats:
        return self._by_row([one.central for one in self._groups])

    @cached_property
    def scales(self) -> Floats:
        """The sizes of the central figures, which are never zero."""
        return self._by_row([one.scales for one in self._groups])

    def sums(self, amounts: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Some rows, and the sum of `amounts` times each one's outputs, by row and column."""
        for one in self._groups:
            rows = one.group.rows
            yield from ((rows[places], values) for places, values in one.sums(amounts[rows]))

    def totals(self, amounts: Floats, labels: Ints | None = None, count: int = 1) -> Floats:
        """The sums of `amounts` times the figures, by label, output and column."""
        labels = np.zeros(self._rows, dtype=np.int64) if labels is None else labels
        with np.errstate(invalid="ignore"):
            return np.asarray(
                sum(
                    one.totals(amounts[one.group.rows], labels[one.group.rows], count) for one in self._groups
                )
            )

    def notes(self) -> tuple[str, ...]:
        """The error of interpolation, with a warning if it is large."""
        shares = np.array([len(one.group.rows) for one in self._groups]) / self._rows
        central, draws = np.sqrt(shares @ np.square([one.errors for one in self._groups]))
        if not central + draws:
            return ()
        if central > _WARNED:
            warn(
                f"Values vary too abruptly to be interpolated well: one policy's may be off by {central:.1%}."
                " Totals are closer. For more model points, pass a smaller `tolerance`."
            )
        also = f", and its change from draw to draw by {_percent(draws)} of the value" if draws else ""
        typical = f"a policy's value is typically off by {_percent(central)}"
        return (f"Interpolated between model points, {typical}{also}.",)

    def _by_row(self, by_group: list[Floats]) -> Floats:
        found = np.empty((self._rows, by_group[0].shape[1]))
        for one, values in zip(self._groups, by_group, strict=True):
            found[one.group.rows] = values
        return found


def _percent(error: float) -> str:
    return f"{100 * error:.1g}%" if error >= 1e-5 else "under 0.001%"


def _efforts(valuer: Valuer, group: Group, tolerance: float | None, *, rough: bool) -> Efforts:
    """Model points are cheap, and values smooth, unless they follow further clocks or are simulated."""
    basis, first = valuer.basis, valuer.frame.iloc[group.rows[0]].to_dict()
    cheap = basis.contract(first)._is_basic and not basis.clocks
    further = 1 if tolerance is None else 3
    if rough:
        return Efforts(
            Effort(5e-3, 16, 64 if cheap else 24), Effort(1e-2, 8 if cheap else 4, 8 if cheap else 4)
        )
    if not cheap:
        aim, most = tolerance or 2e-3, min(16 + 7 * group.features.shape[1], 96)
        return Efforts(Effort(aim, 24, most * further), Effort(aim, 8, 12 * further))
    central = Effort(tolerance or (1e-5 if basis.ensemble.certain else 5e-5), 24, 640 * further)
    return Efforts(central, central)


def summary_by_row(values: Floats, ensemble: Ensemble, tail: float) -> Floats:
    """The columns of `Estimate.summary`, from values by policy and column. One sort serves them all."""
    values[np.isnan(values)] = np.inf
    ordered = np.sort(values[:, int(ensemble.has_mle) :] if values.shape[1] > 1 else values, axis=1)
    last = ordered.shape[1] - 1

    def quantile(p: float) -> Floats:
        rank, part = divmod(p * last, 1)
        low, high = ordered[:, int(rank)], ordered[:, int(rank) + (part > 0)]
        return np.where(np.isinf(low), low, low + part * (high - low))

    middle, lower, upper = quantile(0.5), quantile(tail), quantile(1 - tail)
    gaps = ordered - middle[:, None]
    squares = np.einsum("pc,pc->p", gaps, gaps) - gaps.sum(axis=1) ** 2 / (last + 1)
    sd = np.nan_to_num(np.sqrt(np.maximum(squares, 0.0) / max(last, 1)), nan=np.inf, posinf=np.inf)
    return np.column_stack([values[:, 0] if ensemble.has_mle else middle, sd, lower, upper])

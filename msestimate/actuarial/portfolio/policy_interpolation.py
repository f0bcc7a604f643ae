"""The values of a chunk's policies, interpolated between a few passes of Thiele's equations.

Within a pass, values are polynomials in time, on pieces that no date of payment crosses. Across passes they
are polynomials in the age at issue and the covariates, on a sparse grid. A few columns decide the nodes of
both, and some policies are then valued on their own as a check. If any of this fails, the chunk is divided.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.contracts.amounts import DIGITS
from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.engines.payment_streams import unit_premiums
from msestimate.actuarial.engines.time_grid.grid import probes_of, spread_over
from msestimate.actuarial.engines.time_grid.payment_grid import FEW_COLUMNS, joined
from msestimate.actuarial.engines.time_grid.step_halving import typical
from msestimate.actuarial.portfolio.policy_chunks import Chunk
from msestimate.actuarial.portfolio.policy_table_reader import Basis
from msestimate.actuarial.portfolio.policy_values import PolicyValues
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError
from msestimate.markov.interpolation.piecewise_polynomial import PiecewisePolynomial, lagrange
from msestimate.markov.interpolation.sparse_grid import NotSmoothError, SparseGrid, fitted_grid

# The tolerances of means and of variances. Only the sum of the variances is a result, and their errors
# largely cancel in it. Nodes are cheap when there are few columns.
_FOR_FEW, _FOR_MANY = (1e-5, 1e-4), (5e-5, 2e-2)
_SMALL = 0.01  # a value below this share of the chunk's largest has its error measured against that share
_LONGEST_PIECE, _MOST_EXTRA = 8.0, 3  # years, and nodes beyond its fewest
_TEST_QUERIES, _CHECKS = 400, 3  # policies
_SLACK = 3  # times the tolerance, by which a check may miss
_TABLE = 2**26  # numbers held for all nodes together
_BATCH = 2**20  # numbers found at once


class SplitNeededError(Exception):
    """The chunk has to be valued in these parts."""

    def __init__(self, parts: list[Chunk]) -> None:
        self.parts = parts


class InterpolatedValues:
    """The `PolicyValues` of all the policies in a chunk.

    A query asks for one policy's values at one time. There is a query for each policy now and, unless
    `squared`, then one for each policy at its issue.
    """

    def __init__(self, basis: Basis, chunk: Chunk, *, squared: bool) -> None:
        if parts := chunk.one_by_one(basis):
            raise SplitNeededError(parts)
        self._basis, self._chunk, self._squared = basis, chunk, squared
        ensemble = basis.benefits(chunk.frame.iloc[0].to_dict()).intensities.ensemble
        self._columns, self._probes = ensemble.columns, probes_of(ensemble, FEW_COLUMNS)
        self._delegates = len(ensemble.delegates)
        usual = _FOR_FEW if ensemble.columns <= FEW_COLUMNS else _FOR_MANY
        self._tolerance = usual[squared] * (basis.tolerance or usual[0]) / usual[0]
        frame, self._points = chunk.frame, chunk.points(basis)
        self._policy = np.tile(np.arange(len(frame)), 1 if squared else 2)
        queries = slice(len(self._policy))
        self._years = np.append(frame["years_in_force"], np.zeros(len(frame)))[queries]
        self._times = (self._years + chunk.shift[self._policy]).round(DIGITS)
        self._in_claim = np.append(frame["claim_duration"], np.zeros(len(frame)))[queries]
        self._state, names = pd.factorize(np.append(frame["state"], frame["issue_state"])[queries], sort=True)
        self._states: list[str] = names.tolist()
        self._passes: dict[tuple[float, ...], PolicyValues] = {}
        self._steps: Floats | None = None
        try:
            self._plan()
        except ModelError as fault:
            self._alone(0)
            # A longer policy, or a mix of numbers that nobody has, may lie where the rates are not known.
            raise self._failure(None) or fault from None

    @property
    def notes(self) -> list[tuple[str, ...]]:
        return [self._passes[tuple(node)].notes for node in self._grid.nodes]

    def batches(self) -> Iterator[tuple[Ints, bool, Floats]]:
        """Some policies, whether they are valued at issue, and their values by policy, moment and column.

        All the queries at issue come first.
        """
        nodes, moments, policies = self._grid.nodes, 2 + self._squared, len(self._points)
        table = np.empty((len(self._states), len(self._in_time.nodes), len(nodes), moments, self._columns))
        for position, node in enumerate(nodes):
            table[:, :, position] = self._passes[tuple(node)].everywhere().transpose(2, 0, 1, 3)
        across, size = self._grid.weights(self._points.to_numpy()), moments * self._columns
        for at_issue in (True, False):
            for piece in self._in_time.pieces:
                own = (piece.members >= policies) == at_issue
                for state in np.unique(self._state[piece.members[own]]):
                    places = np.flatnonzero(own & (self._state[piece.members] == state))
                    known = table[state, piece.rows].reshape(-1, size)
                    for some in np.array_split(places, len(places) * size // _BATCH + 1):
                        who = self._policy[piece.members[some]]
                        weights = across[who, None, :] * piece.weights[some, :, None]
                        values = _combined(weights.reshape(len(some), len(known)), known)
                        yield who, at_issue, values.reshape(len(some), moments, self._columns)

    def _plan(self) -> None:
        points = self._points.to_numpy()
        self._in_time = self._polynomial_in_time(points)
        tested = self._test_queries(points)
        along = np.zeros((len(tested), len(self._in_time.nodes)))
        for piece in self._in_time.pieces:
            _, mine, theirs = np.intersect1d(tested, piece.members, return_indices=True)
            along[mine, piece.rows] = piece.weights[theirs]
        found: dict[tuple[float, ...], Floats] = {}

        def values_at(node: Floats) -> Floats:
            owners, key = self._in_time.owners, tuple(node)
            self._passes[key] = self._pass(self._longer(node), self._in_time.nodes, self._in_claim[owners])
            values = self._passes[key].values(self._probes)
            read = _combined(along, values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
            found[key] = read[np.arange(len(tested)), :, self._state[tested]]
            return found[key]

        try:
            self._grid = fitted_grid(points, self._policy[tested], values_at, self._error, self._tolerance)
        except NotSmoothError as error:
            raise SplitNeededError(self._chunk.along(points[:, error.axis])) from None
        self._check_size()
        weights = self._grid.weights(points[self._policy[tested]])
        with np.errstate(invalid="ignore", over="ignore"):
            values = np.einsum("jn,njlc->jlc", weights, [found[tuple(node)] for node in self._grid.nodes])
        self._check(self._grid, tested, values)

    def _polynomial_in_time(self, points: Floats) -> PiecewisePolynomial:
        """Pieces get more nodes, and are then halved, until they are accurate at the chunk's corners."""
        ends, first = [points.max(axis=0), points.min(axis=0)], np.arange(points.shape[1]) == 0
        corners = np.unique([np.where(first, one, rest) for one in ends for rest in ends], axis=0)[::-1]
        times, cuts = self._times, self._cuts(self._longer(corners[0]), rates=not np.ptp(points[:, 0]))
        between_cuts = np.searchsorted(cuts, times) + np.searchsorted(cuts, times, side="right")
        longest, extra = np.full(len(times), _LONGEST_PIECE), np.zeros(len(times), dtype=np.int64)

        def interpolant() -> PiecewisePolynomial:
            keys = pd.DataFrame(dict(enumerate([self._in_claim, between_cuts, longest, times // longest])))
            return PiecewisePolynomial.of(times, keys.groupby(list(keys.columns)).ngroup().to_numpy(), extra)

        in_time = interpolant()
        for corner in corners:
            while coarse := self._coarse(in_time, self._longer(corner)):
                for members, excess in coarse:
                    if extra[members[0]] < _MOST_EXTRA:
                        extra[members] = min(extra[members[0]] + math.ceil(math.log(excess, 30)), _MOST_EXTRA)
                    else:
                        longest[members] = 2.0 ** np.ceil(np.log2(np.ptp(times[members]))) / 2
                in_time = interpolant()
        return in_time

    def _coarse(self, in_time: PiecewisePolynomial, policy: dict[str, Any]) -> list[tuple[Ints, float]]:
        """The members of each piece that misses the value at one more time, and by what factor."""
        inexact = [one for one in in_time.pieces if not np.isin(one.weights, (0, 1)).all()]
        if not inexact:
            return []
        checks = np.array([in_time.nodes[one.rows][-2:].mean() for one in inexact]).round(DIGITS)
        in_claim = self._in_claim[[*in_time.owners, *(one.members[0] for one in inexact)]]
        values = self._pass(policy, np.append(in_time.nodes, checks), in_claim).values(self._probes)
        self._steps = None
        with np.errstate(invalid="ignore", over="ignore"):
            interpolated = [
                np.tensordot(lagrange(in_time.nodes[one.rows], check[None])[0], values[one.rows], axes=1)
                for one, check in zip(inexact, checks, strict=True)
            ]
            gaps = np.abs(interpolated - values[-len(inexact) :]) / _sizes(values)[-len(inexact) :]
        excesses = typical(gaps.max(axis=(1, 2)), self._delegates) / self._tolerance
        return [(one.members, excess) for one, excess in zip(inexact, excesses, strict=True) if excess > 1]

    def _cuts(self, policy: dict[str, Any], *, rates: bool) -> Floats:
        """The times at which a value jumps or bends. Those of the `rates` hold for one age at issue."""
        life, contract = self._holder(policy)
        paid = life._benefits(contract)[0]
        streams = [paid, *([unit_premiums(contract, paid.intensities)] if contract.premium_states else [])]
        lags = [0.0, *(paid.claim_periods.lags if paid.claim_periods else ())]
        marks = np.concatenate(
            [
                paid.intensities.breaks if rates else (),
                *(stream.breaks for stream in streams),
                *(stream.dates(self._times.max() + max(lags) + 1) for stream in streams),
            ]
        )
        return joined(*(marks - lag for lag in lags))

    def _test_queries(self, points: Floats) -> Ints:
        """Queries from all over the chunk, with those at the ends of each axis and of each state's times."""
        order = np.lexsort((self._times, self._state))
        ends = np.flatnonzero(np.diff(self._state[order]))
        extremes = [*points.argmin(axis=0), *points.argmax(axis=0), *order[ends], *order[ends + 1]]
        return np.union1d(spread_over(order, _TEST_QUERIES), np.array(extremes, dtype=np.int64))

    def _check_size(self) -> None:
        rows = len(self._grid.degrees) * len(self._in_time.nodes) * len(self._states)
        now = self._times[: len(self._points)]
        if rows * (2 + self._squared) * self._columns > _TABLE:
            for labels in (now < (now.min() + now.max()) / 2, self._state[: len(now)]):
                if np.ptp(labels.astype(int)):
                    raise SplitNeededError(self._chunk.divided(labels))

    def _check(self, grid: SparseGrid, tested: Ints, values: Floats) -> None:
        """Value a few policies on their own."""
        alone = len(self._passes) == 1
        if alone and not self._chunk.shift.any():
            return
        farthest = [self._chunk.shift[self._policy[tested]].argmax()]
        for position in (
            farthest if alone else [*farthest, *spread_over(np.arange(len(tested))[1:-1], _CHECKS)]
        ):
            gaps = np.zeros_like(values)
            with np.errstate(invalid="ignore"):
                gaps[position] = np.abs(self._alone(tested[position]) - values[position])
            if self._error(gaps, values) > _SLACK * self._tolerance:
                varied = np.ptp(self._points.to_numpy(), axis=0) > 0
                failure = self._failure(None if alone else int((grid.degrees.max(axis=0) + varied).argmax()))
                assert failure
                raise failure

    def _error(self, gaps: Floats, values: Floats) -> float:
        """From arrays by query, moment and column."""
        with np.errstate(invalid="ignore", over="ignore"):
            errors = np.nan_to_num(gaps / _sizes(values), nan=0.0).max(axis=(0, 1))
        return float(typical(errors, self._delegates))

    def _alone(self, query: int) -> Floats:
        """One query with no shift and no interpolation, by moment and probe."""
        policy, self._steps = self._chunk.frame.iloc[self._policy[query]].to_dict(), None
        try:
            own = self._pass(policy, self._years[[query]].round(DIGITS), self._in_claim[[query]])
        except ModelError as fault:
            raise type(fault)(f"For the policy on row {policy['row']}: {fault}") from None
        return np.asarray(own.values(self._probes)[0, :, self._state[query]])

    def _failure(self, axis: int | None) -> SplitNeededError | None:
        """The division that may help, if one is left."""
        chunk, points = self._chunk, self._points.to_numpy()
        if axis is None and chunk.shift.any():
            return SplitNeededError(chunk.unshifted())
        varied = np.flatnonzero(np.ptp(points, axis=0))
        return (
            SplitNeededError(chunk.along(points[:, varied[0] if axis is None else axis]))
            if len(varied)
            else None
        )

    def _longer(self, node: Floats) -> dict[str, Any]:
        return self._chunk.longer(dict(zip(self._points.columns, node.tolist(), strict=True)))

    def _holder(self, policy: dict[str, Any]) -> tuple[Any, Contract]:
        mix = dict.fromkeys(self._states, 1 / len(self._states))
        life = self._basis.life(policy["issue_state"] if self._basis.mixed else mix, policy)
        return life, self._basis.contract(policy)

    def _pass(self, policy: dict[str, Any], times: Floats, in_claim: Floats) -> PolicyValues:
        options = {"squared": self._squared, "timed": self._basis.timed, "steps": self._steps}
        found = PolicyValues(*self._holder(policy), times, in_claim, self._states, **options)  # type: ignore[arg-type]
        self._steps = found.timelines[0].times if self._steps is None else self._steps
        return found


def _combined(weights: Floats, known: Floats) -> Floats:
    """Their product, in which an outlying draw's infinity reaches only the sums that it has a weight in."""
    finite = np.isfinite(known)
    if finite.all():
        return np.asarray(weights @ known)
    return np.where((weights != 0) @ ~finite, np.inf, weights @ np.where(finite, known, 0.0))


def _sizes(values: Floats) -> Floats:
    """What errors are measured against. The second axis is the moment, and the last the column."""
    sizes = np.where(np.isfinite(values), np.abs(values), 0.0)
    largest = sizes.max(axis=(0, *range(2, values.ndim - 1)), keepdims=True)
    return np.maximum(sizes, _SMALL * largest + 1e-300)

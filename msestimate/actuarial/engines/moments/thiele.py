"""Solve Thiele's equations back from the end, for the values by state at chosen times.

An elimination or benefit period makes payments depend on the time spent in a claim. That is handled exactly.
Let X be the values when the present claim pays nothing, and D what it adds if it pays until it ends. A claim
that begins at s, and pays from s + w until s + e, adds

    T(s, s + w) [D(s + w) − T*(s + w, s + e) D(s + e)]

to X, where T and T* carry values back through the claim states while nothing is paid and while it is. That
is then a lump sum on entry. D of the product needs X of the mean, so the mean is found first.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from msestimate.actuarial.engines.moments.claim_continuance import ClaimContinuance
from msestimate.actuarial.engines.moments.thiele_coefficients import Network, OnEntry, Pieces, System
from msestimate.actuarial.engines.time_grid.payment_grid import Timeline, joined
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.markov.compiler.jit import thread_count
from msestimate.markov.uniformization import magnus
from msestimate.markov.uniformization.occupancy import march_back
from msestimate.markov.uniformization.resolvent import values_for_ever
from msestimate.markov.uniformization.sparse_transition_matrix import transition_matrix

_BLOCK = 2**20  # numbers in one array
_NEAR = 24  # states, about as many as one period can lead to in a long chain
_THREADS = 4  # each holds a block in memory


@dataclass(frozen=True)
class Moments:
    """By time, layer (each stream, then any products), state and column."""

    asked: Floats
    by_piece: Floats
    steps: Ints  # the piece that follows each time of the timeline

    @property
    def at_steps(self) -> Floats:
        """At every time of the timeline, leaving out the present claim."""
        return self.by_piece[self.steps]


def moments(
    timeline: Timeline,
    columns: Ints,
    times: Floats,
    *,
    product: bool,
    in_claim: Floats | float = 0.0,
    squares: bool = False,
) -> Moments:
    """The values at `times`, which are on the timeline, of those who have been `in_claim` so many years.

    `squares` is as in `Pieces.system`, for a timeline without claim periods.
    """
    graph, claim_periods = timeline.intensities.graph, timeline.claim_periods
    claims = claim_periods.states if claim_periods else np.zeros(len(graph.states), dtype=bool)
    with np.errstate(over="ignore", invalid="ignore"):
        claim = _ClaimValues(timeline, columns, times, in_claim, product) if claim_periods else None
        on_entry = claim.on_entry if claim else []
        pieces = Pieces(timeline.streams, timeline.times, columns, smooth=timeline.smooth or bool(on_entry))
        network = Network.of(graph, claims)
        system = pieces.system(network, product=product, on_entry=on_entry, squares=squares)
        endless = np.zeros((system.decay.shape[1] - 1, len(claims), len(columns)), dtype=bool)
        if claim:
            endless[np.ix_(claim.layers, claims)] = claim.endless
        end, endless = _ending(timeline, pieces, network, system, endless)
        values = _solved_back(system, end)[:, 1:]
        if endless.any():
            values[_may_reach(pieces, network, endless)] = np.inf
        asked = values[pieces.after(times)]
        if claim:
            asked[np.ix_(np.arange(len(times)), claim.layers, claims)] += claim.asked
    return Moments(asked, values, pieces.after(timeline.times))


def in_blocks(find: Callable[[Ints], Floats], timeline: Timeline, *, product: bool) -> Floats:
    """A result whose last axis is the column, found for a few columns at a time on several threads."""
    blocks = list(_blocks(timeline, product))
    if len(blocks) == 1:
        return find(blocks[0])
    with one_blas_thread(), ThreadPoolExecutor(min(thread_count(), _THREADS)) as pool:
        return np.concatenate(list(pool.map(find, blocks)), axis=-1)


def _blocks(timeline: Timeline, product: bool) -> Iterator[Ints]:
    graph, columns = timeline.intensities.graph, timeline.intensities.ensemble.columns
    size = (
        3 * len(timeline.times) * (len(graph.pairs) + len(graph.states)) * (len(timeline.streams) + product)
    )
    if timeline.claim_periods:
        size = 6 * max(size, len(timeline.times) * (timeline.claim_periods.states.sum() * (1 + product)) ** 2)
    if timeline.has_instalments_for_ever:
        size = max(size, min(len(graph.states), _NEAR) * (len(graph.pairs) + len(graph.states)))
    width = 32 * (_BLOCK // (32 * size)) or int(np.clip(16 * _BLOCK // size, 1, 32))
    return (np.arange(first, min(first + width, columns)) for first in range(0, columns, width))


class _ClaimValues:
    """What a claim adds to each of `layers`: the first stream's value, and any product's."""

    def __init__(
        self, timeline: Timeline, columns: Ints, times: Floats, in_claim: Floats | float, product: bool
    ) -> None:
        assert timeline.claim_periods
        self._timeline, self._claim_periods, self._graph = (
            timeline,
            timeline.claim_periods,
            timeline.intensities.graph,
        )
        self.layers = np.array([0, len(timeline.streams)][: 1 + product])
        self.on_entry: list[OnEntry] = []
        nodes = magnus.nodes(timeline.times) if timeline.has_entries else np.empty(0)
        begins = np.append(nodes, times)
        elapsed = np.append(np.zeros(len(nodes)), np.broadcast_to(in_claim, len(times)))
        marks = [begins, *(begins + np.maximum(lag - elapsed, 0) for lag in self._claim_periods.lags)]
        whole = timeline.extended(max(self._claim_periods.lags))
        grid = joined(whole, *(np.minimum(mark, whole[-1]) for mark in marks))
        asked, endless = [], []
        for with_product in (False, True)[: 1 + product]:
            streams = timeline.streams if with_product else timeline.streams[:1]
            pieces = Pieces(
                streams,
                grid,
                columns,
                smooth=(timeline.smooth or bool(self.on_entry)) and not timeline.is_brief(grid),
            )
            added, infinite = self._added(pieces, [pieces.after(mark) for mark in marks], with_product)
            if len(nodes):
                self.on_entry.append(_through_nodes(timeline, added[: len(nodes)]))
            asked.append(added[len(nodes) :])
            endless.append(infinite)
        self.asked, self.endless = np.stack(asked, axis=1), np.stack(endless)

    def _added(self, pieces: Pieces, marks: list[Ints], product: bool) -> tuple[Floats, Flags]:
        """What claims add to the last layer, by claim, claim state and column, and where that is infinite."""
        claims, limited = self._claim_periods.states, len(marks) == 3
        n, count = len(claims), int(claims.sum())
        network = Network.with_paying_copies(self._graph, claims)
        system = pieces.system(network, product=product, on_entry=self.on_entry)
        layers = system.decay.shape[1]
        none = np.zeros((layers - 1, n + count, len(pieces.columns)), dtype=bool)
        end, endless = _ending(self._timeline, pieces, network, system, none)
        if limited:
            # Whatever D is at the end then cancels, and its true value may be infinite.
            end[:, n:], endless[:, n:] = end[:, :n][:, claims], False
        kept = [1, layers - 1] if product else [1]
        values = _solved_back(system, end)
        gains = [values[mark][:, kept] for mark in marks[1:]]
        gain, *forgone = (gain[:, :, n:] - gain[:, :, :n][:, :, claims] for gain in gains)

        idle = ClaimContinuance(pieces, claims, product=product, paying=False)
        if limited:
            # What is paid does not change how a mean is carried.
            paying = ClaimContinuance(pieces, claims, product=True, paying=True) if product else idle
            gain -= paying.back(marks[1], marks[2], forgone[0])
        return idle.back(marks[0], marks[1], gain)[:, -1], endless[-1, n:]


def _through_nodes(timeline: Timeline, values: Floats) -> OnEntry:
    """In each step, the straight line through the values at its two nodes."""
    times, period = timeline.times, timeline.period

    def at(points: Floats) -> Floats:
        if period:
            points = np.where(points > times[-1], times[-1] - (times[-1] - points) % period, points)
        step = np.clip(np.searchsorted(times, points) - 1, 0, len(times) - 2)
        share = ((points - times[step]) / np.diff(times)[step] - magnus.NODES[0]) / np.ptp(magnus.NODES)
        early, late = values[2 * step], values[2 * step + 1]
        return early + share[:, None, None] * (late - early)

    return at


def _solved_back(system: System, end: Floats) -> Floats:
    """By piece and then the end, layer, node and column."""
    values = np.empty((len(system.decay) + 1, *end.shape))
    flat = values.reshape(len(values), -1, end.shape[-1])
    values[-1] = end
    system.back(flat[-1], out=flat[:-1])
    return values


def _ending(
    timeline: Timeline, pieces: Pieces, network: Network, system: System, endless: Flags
) -> tuple[Floats, Flags]:
    """The values after the last piece, by layer, node and column, with zero for those that are infinite.

    `endless` marks, without the layer of ones, what is known to be infinite. More is marked in the result.
    """
    n, layers = len(network.state), system.decay.shape[1]
    end, endless = np.zeros((layers, n, len(pieces.columns))), endless.copy()
    end[0] = 1.0
    if not timeline.period:
        return end, endless
    origin, destination, links = network.origin, network.destination, pieces.last_rates[network.transition]
    periodic = timeline.has_instalments_for_ever
    if periodic:
        origin, destination, links = _one_period(network, links, timeline.period)
        periods = np.round(pieces.times[-1:] / timeline.period)
        last = slice(pieces.after((periods - 1) * timeline.period)[0], None)
    for layer in range(1, layers):
        flat, rows = end.reshape(layers * n, -1), slice(layer * n, (layer + 1) * n)
        if periodic:
            # V = paid + MV, for a period's discounted transition matrix M, has the form (δI − Q)V = paid.
            decay = system.decay[last, layer].sum()
            paid, rates, force = (
                system.back(flat, last)[0, rows],
                links * math.exp(-decay),
                -math.expm1(-decay),
            )
        else:
            paid, within = np.zeros_like(flat), system.origin // n == system.destination // n
            np.add.at(paid, system.origin, system.entries[-1, system.rows] * flat[system.destination])
            paid, force = paid[rows], system.decay[-1, layer]
            rates = system.entries[-1, system.rows[within & (system.origin // n == layer)]]
        factors = system.factors[layer - layers] if layer > len(pieces.streams) else ()
        inherited = endless[np.array([layer, *factors]) - 1].any(axis=0)
        values = values_for_ever(origin, destination, rates, force, np.where(inherited, np.inf, paid))
        endless[layer - 1] = ~np.isfinite(values)
        end[layer] = np.where(endless[layer - 1], 0.0, values)
    return end, endless


def _one_period(network: Network, rates: Floats, period: float) -> tuple[Ints, Ints, Floats]:
    """The pairs of different nodes that a period can join, and their probabilities by column."""
    pairs = zip(network.origin.tolist(), network.destination.tolist(), strict=True)
    graph = Graph(tuple(map(str, range(len(network.state)))), tuple(pairs))
    return transition_matrix(graph, rates[None], np.array([period])).off_diagonal()


def _may_reach(pieces: Pieces, network: Network, marked: Flags) -> Flags:
    """Whether a node marked at the end can follow, by piece and then the end, layer, node and column."""
    system = pieces.system(network, product=False)
    entries, still = system.entries[:, system.rows[: len(network.origin)]], np.zeros((len(system.decay), 1))
    probabilities = [
        march_back(network.origin, network.destination, entries, still, layer) for layer in marked
    ]
    return np.concatenate([np.stack(probabilities, axis=1) > 0, marked[None]])

"""One risk_class of a life as a process whose paths can be followed, and its payments as ledgers."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.special import exprel

from msestimate.actuarial.contracts.amounts import DIGITS
from msestimate.actuarial.contracts.payment_rules import Payments
from msestimate.actuarial.engines.time_grid.grid import Mesh
from msestimate.actuarial.engines.time_grid.payment_grid import Timeline, joined
from msestimate.actuarial.process.initial_distribution import start_in
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.simulation.importance_weights import density_table, with_start_events, with_starts
from msestimate.markov.simulation.path_present_values import Annuities, Ledger, LumpSums
from msestimate.markov.simulation.paths import Events, Process, events_of
from msestimate.markov.uniformization import magnus
from msestimate.markov.uniformization.occupancy import march
from msestimate.markov.uniformization.resolvent import leads_to, product, years_for_ever

_FADED = 18.0  # the force times the years after which discounting leaves nothing: e⁻¹⁸ is 1.5e-8
_EARLY = np.geomspace(1 / 32, 8, 17)  # years; short first steps keep the lowest quantiles accurate
_STEPS_A_YEAR, _MOST_STEPS = 32, 256  # within a step, for an amount that is a function


class Route:
    """The process behind a timeline, stopped where nothing more can be paid."""

    def __init__(self, timeline: Timeline, start: Floats, share: Iterable[float]) -> None:
        self.streams, self._timeline = timeline.streams, timeline
        self._graph, self._start, self._share = timeline.intensities.graph, start, np.array(share)
        paying = np.any([stream.paying for stream in self.streams], axis=0)
        self._settled = np.asarray(~self._graph.reachable[:, paying].any(axis=1))
        self._mesh = _mesh_for_paths(timeline)
        self._lengths = self._mesh.lengths
        if self._mesh.endless:
            force = min(stream.discounting.forces[-1] for stream in self.streams)
            waiting = max(timeline.spells.lags) if timeline.spells else 0.0
            self._lengths = np.append(self._lengths, waiting + _FADED / force if force > 0 else math.inf)

    def rates(self, columns: Ints) -> Floats:
        """By piece, transition and column."""
        rates = self._mesh.rates(columns)
        if self._mesh.endless:
            last = self._mesh.last_rates(columns)
            last[~self._pays_again(last, columns)[self._graph.origin]] = 0.0
            rates = np.concatenate([rates, last[None]])
        rates[:, self._settled[self._graph.origin]] = 0.0
        return rates

    def process(self, rates: Floats, columns: Ints) -> Process:
        start = np.ascontiguousarray(start_in(self._start, columns))
        return Process.of(self._graph, start, self._settled, self._lengths, rates, self._share)

    def table(self, rates: Floats, columns: Ints) -> Floats:
        table = density_table(self._graph, self._lengths, rates)
        return table if self._start.ndim == 1 else with_starts(table, start_in(self._start, columns))

    def recorded(self, process: Process, paths: Ints) -> Events:
        """The events that `table` weighs. If draws differ in their start, the first state is one of them."""
        events = events_of(process, paths)
        return events if self._start.ndim == 1 else with_start_events(self._graph, len(self._lengths), events)

    def ledgers(self, column: int) -> list[Ledger]:
        columns, ledgers = np.array([column]), []
        for stream in self.streams:
            edges = _edges(stream, self._timeline.times)
            ledgers.append(
                Ledger(_annuities(stream, edges, columns), _lump_sums(stream, edges, columns), stream.term)
            )
        return ledgers

    def expected_moves(self) -> Floats:
        return np.concatenate([self._expected_moves(columns) for columns in self._mesh.blocks()])

    def _expected_moves(self, columns: Ints) -> Floats:
        graph, rates, finite = self._graph, self.rates(columns), np.isfinite(self._lengths)
        start, lengths = start_in(self._start, columns), self._lengths[finite, None]
        ends, years = march(
            graph.origin, graph.destination, rates[finite], 0 * lengths[:, None], lengths, start
        )
        if not finite.all():
            rest = years_for_ever(graph, rates[-1], 0.0, ends[-1] if len(ends) else start)
            years = np.concatenate([years, rest[None]])
        return product(years[:, graph.origin], rates).sum(axis=(0, 1))

    def _pays_again(self, rates: Floats, columns: Ints) -> Flags:
        """Whether a payment can follow each state under unchanging rates, by state and column."""
        later, lumps = self._mesh.times[-1:] + 1, np.zeros_like(rates)
        paying = np.zeros((len(self._graph.states), len(columns)), dtype=bool)
        for stream in self.streams:
            lumps[stream.paid_moves] += stream.lump_sums(later, columns)[0] != 0
            paying |= stream.annuities(later, columns)[0] != 0
        return leads_to(self._graph, rates, paying | (self._graph.exit_rates(rates * lumps) > 0))


def _mesh_for_paths(timeline: Timeline) -> Mesh:
    """A mesh that is right for the time of each move, and not only for averages."""
    times, rates = timeline.rate_times, timeline.intensities
    if rates.smooth:
        # The chance of being paid on a date is most accurate where a step ends.
        dates = [stream.dates(times[-1]) for stream in timeline.streams if (stream.frequency or 0) <= 2]
        extra = np.concatenate([_EARLY, *dates])
        times = np.union1d(times, extra[extra < min(times[-1], rates.constant_from)])
    return Mesh(rates, timeline.streams[0].discounting, times, endless=bool(timeline.period))


def _edges(stream: Payments, times: Floats) -> Floats:
    """Times between which the force is constant and an amount all but a straight line."""
    if not stream.smooth:
        return joined(times[[0, -1]], stream.breaks)
    return magnus.subdivide(times, np.clip(np.ceil(np.diff(times) * _STEPS_A_YEAR), 1, _MOST_STEPS))


def _annuities(stream: Payments, edges: Floats, columns: Ints) -> Annuities:
    if stream.frequency:
        count = len(stream.dates(edges[-1])) + 1
        times = ((np.arange(count) + stream.arrears) / stream.frequency).round(DIGITS)
        edges, forces = np.arange(float(count)), stream.discounting.force(times) / stream.frequency
        # The speed at which one unit of the clock, discounted as it runs, adds up to the instalment.
        scale = stream.discounting.factor(times) / stream.frequency / exprel(-forces)
    else:
        times = edges + np.diff(edges, append=edges[-1] + 1) / 2
        forces, scale = stream.discounting.force(times), stream.discounting.factor(edges)
    speeds, spans = product(stream.annuities(times, columns)[..., 0], scale[:, None]), np.diff(edges)
    before = np.zeros_like(speeds)
    np.cumsum(product(speeds[:-1], (spans * exprel(-forces[:-1] * spans))[:, None]), axis=0, out=before[1:])
    pays, spells = np.asarray(speeds.any(axis=0)), stream.spells
    claims = (spells.states, spells.waiting, spells.limit) if spells else (np.zeros_like(pays), 0.0, math.inf)
    return Annuities(
        edges, before, speeds, forces, float(stream.frequency or 0), stream.arrears, pays, *claims
    )


def _lump_sums(stream: Payments, edges: Floats, columns: Ints) -> LumpSums:
    graph, times = stream.intensities.graph, np.append(edges, edges[-1] + 1)
    amounts, nodes = stream.lump_sums(magnus.nodes(times), columns)[..., 0], magnus.nodes(times)[:, None]
    with np.errstate(invalid="ignore"):
        slopes = np.nan_to_num((amounts[1::2] - amounts[0::2]) / (nodes[1::2] - nodes[0::2]))
    levels = amounts[0::2] - slopes * (nodes[0::2] - edges[:, None])
    ranks, factors = (
        np.full(len(graph.pairs) + len(graph.states), -1),
        stream.discounting.factor(edges)[:, None],
    )
    ranks[stream.paid_moves] = np.arange(len(stream.paid_moves))
    forces = stream.discounting.force(nodes[0::2, 0])
    return LumpSums(edges, product(levels, factors), product(slopes, factors), forces, ranks)

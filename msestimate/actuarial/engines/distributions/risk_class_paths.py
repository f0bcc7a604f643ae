"""One risk class of a life, set up for quasi-random paths: its rates, their densities and its payments."""

import math
from collections.abc import Iterable

import numpy as np

from msestimate.actuarial.engines.distributions.path_payments import path_payments
from msestimate.actuarial.engines.time_grid.grid import Mesh
from msestimate.actuarial.engines.time_grid.payment_grid import Timeline
from msestimate.actuarial.process.initial_distribution import start_in
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.simulation.importance_weights import density_table, with_start_events, with_starts
from msestimate.markov.simulation.path_present_values import PathPayments
from msestimate.markov.simulation.paths import Events
from msestimate.markov.simulation.quasi_random_paths import RateMixture
from msestimate.markov.uniformization.occupancy import march
from msestimate.markov.uniformization.resolvent import leads_to, product, years_for_ever

_NEGLIGIBLE_AFTER = 18.0  # the force times the years after which discounting leaves nothing: e⁻¹⁸ is 1.5e-8
_EARLY = np.geomspace(1 / 32, 8, 17)  # years; short first steps keep the lowest quantiles accurate


class RiskClassPaths:
    """The process behind a timeline, stopped where nothing more can be paid."""

    def __init__(self, timeline: Timeline, start: Floats, share: Iterable[float]) -> None:
        """`share` is the range of the unit interval that picks this risk class."""
        self.streams, self._timeline = timeline.streams, timeline
        self._graph, self._start, self._share = timeline.intensities.graph, start, np.array(share)
        paying = np.any([stream.paying for stream in self.streams], axis=0)
        self._stopping = np.asarray(~self._graph.reachable[:, paying].any(axis=1))
        self._mesh = _mesh_for_paths(timeline)
        self._lengths = self._mesh.lengths
        if self._mesh.endless:
            force = min(stream.discounting.forces[-1] for stream in self.streams)
            waiting = max(timeline.claim_periods.lags) if timeline.claim_periods else 0.0
            self._lengths = np.append(
                self._lengths, waiting + _NEGLIGIBLE_AFTER / force if force > 0 else math.inf
            )

    def rates(self, columns: Ints) -> Floats:
        """By piece, transition and column."""
        rates = self._mesh.rates(columns)
        if self._mesh.endless:
            last = self._mesh.last_rates(columns)
            last[~self._pays_again(last, columns)[self._graph.origin]] = 0.0
            rates = np.concatenate([rates, last[None]])
        rates[:, self._stopping[self._graph.origin]] = 0.0
        return rates

    def mixture(self, rates: Floats, columns: Ints) -> RateMixture:
        """An equal mixture of these columns, whose `rates` are given."""
        start = start_in(self._start, columns)
        return RateMixture.of(self._graph, start, self._stopping, self._lengths, rates, self._share)

    def densities(self, rates: Floats, columns: Ints) -> Floats:
        """The table of log densities, for importance weights."""
        table = density_table(self._graph, self._lengths, rates)
        return table if self._start.ndim == 1 else with_starts(table, start_in(self._start, columns))

    def recorded(self, mixture: RateMixture, paths: Ints) -> Events:
        """The events to be weighted. If draws differ in their start, the first state is one of them."""
        events = mixture.events(paths)
        return events if self._start.ndim == 1 else with_start_events(self._graph, len(self._lengths), events)

    def payments(self, column: int) -> list[PathPayments]:
        """Each stream's payments in one column."""
        return [path_payments(stream, self._timeline.times, column) for stream in self.streams]

    def present_values(self, payments: PathPayments, events: Events) -> Floats:
        """By path."""
        return payments.present_values(self._graph, self._lengths, events)

    def expected_transitions(self) -> Floats:
        """The mean number of transitions in a path, by column."""
        counts = [self._expected_transitions(columns).sum(axis=0) for columns in self._mesh.blocks()]
        return np.concatenate(counts)

    def expected_claims(self) -> float:
        """In the first column, with any that is under way at the start."""
        first = np.zeros(1, dtype=np.int64)
        under_way = start_in(self._start, first)[self.streams[0].paid_states].sum()
        return float(under_way + self._expected_transitions(first)[self.claims].sum())

    @property
    def claims(self) -> Flags:
        """The transitions that pay a lump sum or begin an annuity."""
        graph, benefits = self._graph, self.streams[0]
        paid = np.isin(np.arange(len(graph.states)), benefits.paid_states)
        lump_sums = np.isin(np.arange(len(graph.pairs)), benefits.paid_transitions)
        return np.asarray(lump_sums | (paid[graph.destination] & ~paid[graph.origin]))

    def _expected_transitions(self, columns: Ints) -> Floats:
        """By transition and column."""
        graph, rates, finite = self._graph, self.rates(columns), np.isfinite(self._lengths)
        start, lengths = start_in(self._start, columns), self._lengths[finite, None]
        ends, years = march(
            graph.origin, graph.destination, rates[finite], 0 * lengths[:, None], lengths, start
        )
        if not finite.all():
            rest = years_for_ever(graph, rates[-1], 0.0, ends[-1] if len(ends) else start)
            years = np.concatenate([years, rest[None]])
        return product(years[:, graph.origin], rates).sum(axis=0)

    def _pays_again(self, rates: Floats, columns: Ints) -> Flags:
        """Whether a payment can follow each state under unchanging rates, by state and column."""
        later, lumps = self._mesh.times[-1:] + 1, np.zeros_like(rates)
        paying = np.zeros((len(self._graph.states), len(columns)), dtype=bool)
        for stream in self.streams:
            lumps[stream.paid_transitions] += stream.lump_sums(later, columns)[0] != 0
            paying |= stream.annuities(later, columns)[0] != 0
        return leads_to(self._graph, rates, paying | (self._graph.exit_rates(rates * lumps) > 0))


def _mesh_for_paths(timeline: Timeline) -> Mesh:
    """A mesh that is right for the time of each transition, and not only for averages."""
    times, rates = timeline.rate_times, timeline.intensities
    if rates.smooth:
        # The probability of being paid on a date is most accurate where a step ends.
        dates = [stream.dates(times[-1]) for stream in timeline.streams if (stream.frequency or 0) <= 2]
        extra = np.concatenate([_EARLY, *dates])
        times = np.union1d(times, extra[extra < min(times[-1], rates.constant_from)])
    return Mesh(rates, timeline.streams[0].discounting, times, endless=bool(timeline.period))

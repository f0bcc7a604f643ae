"""A contract's streams and path rules, turned into the arrays from which a simulated policy is paid."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msestimate.actuarial.contracts.amounts import DIGITS
from msestimate.actuarial.engines.contract_streams import ContractStreams
from msestimate.actuarial.engines.payment_streams import Payments
from msestimate.core.arrays import Floats, Ints
from msestimate.markov.simulation.policy_accounts import PREMIUMS_PAID, Conditions, Opening, Totals

_STEPS_A_YEAR, _LIFETIME, _GROWTH = 32, 128, 1.004  # after so many years the steps grow
_INSTANT = 1e-8  # years that an instalment takes
# Instalments that share a date are paid in this order, counted in instants from it.
_ARREARS, _PREMIUMS, _ADVANCE = -2, 1, 3
_LONGEST_CLAIM = 1000  # years, after which its index is held


@dataclass(frozen=True)
class Position:
    """When a policy is valued, and what is known of it then beyond its state."""

    time: float = 0.0
    in_claim: float | None = None  # years, unless they are those of the life's start
    pool_used: float | None = None  # unless it has had no claim but the present one


class PolicyTerms:
    """The payments to one risk class, from a position until `end`."""

    def __init__(self, streams: ContractStreams, position: Position, end: float, start: Floats) -> None:
        self._streams, self._position, self._end = streams, position, end
        self._started = np.flatnonzero(start)
        self._in_claim = streams.years_in_claim if position.in_claim is None else position.in_claim
        # A claim that began before the valuation is paid from its onset, to find what it has used.
        replayed = position.pool_used is None and streams.ill[self._started].any()
        self._begin = max(position.time - self._in_claim * replayed, 0.0)

    def totals(self, column: int, *, discounted: bool) -> Totals:
        streams, edges, columns = self._streams, self._edges, np.array([column])
        times, gains = self._gains(streams.benefits, columns, _ADVANCE)
        index = self._index(times, arrears=streams.benefits.arrears and bool(streams.benefits.frequency))
        drawn = np.divide(gains, index, out=np.zeros_like(gains), where=index > 0)
        annuities = np.stack([drawn, gains, gains * self._discount(times, discounted)], axis=1)
        shared = np.zeros((3, len(edges) - 1))
        if streams.contract.premium_states:
            times, gains = self._gains(streams.premiums, columns, _PREMIUMS)
            shared[:2] = gains.max(axis=0), gains.max(axis=0) * self._discount(times, discounted)
        if streams.expenses:
            times, gains = self._gains(streams.expenses, columns, _PREMIUMS)
            shared[2] = gains[streams.intensities.graph.live.argmax()] * self._discount(times, discounted)
        shared = np.vstack([_running(shared), self._index(edges), self._discount(edges, discounted)])
        return Totals(
            edges, shared, _running(annuities.reshape(-1, len(edges) - 1)), self._lump_sums(columns)
        )

    def conditions(self, column: int, premium: float) -> Conditions:
        streams = self._streams
        shares = np.zeros(len(streams.intensities.graph.pairs))
        for transitions, share in streams.refunds:
            shares[transitions] += in_column(share, column)
        by_claim = streams.path.claim_indexation
        years = np.arange(min(math.ceil(self._end + self._in_claim), _LONGEST_CLAIM) + 1.0)
        return self.without_path_rules()._replace(
            ill=streams.ill if streams.holds_lump_sums else streams.claims,
            refund_shares=shares,
            claim_index=by_claim.index(years) if by_claim else np.ones(1),
            lifetime_waiting=streams.path.lifetime_waiting,
            holds_lump_sums=streams.holds_lump_sums,
            premium=float(premium),
        )

    def without_path_rules(self) -> Conditions:
        """The conditions under which the streams are valued exactly."""
        streams, contract, graph = self._streams, self._streams.contract, self._streams.intensities.graph
        return Conditions(
            destination=graph.destination,
            live=graph.live,
            claims=streams.claims,
            ill=streams.claims,
            premium_states=streams.premium_states,
            refund_shares=np.zeros(len(graph.pairs)),
            claim_index=np.ones(1),
            waiting=contract.waiting,
            benefit_years=contract.benefit_years or math.inf,
            delay=contract.diagnosis_delay,
            lifetime_waiting=False,
            premiums_while_waiting=contract.waiver == "after_waiting",
            holds_lump_sums=False,
            premium=0.0,
        )

    def opening(self, totals: Totals, column: int, premium: float) -> Opening:
        """Between the life's start and this position, every premium is taken to have been paid."""
        streams, history, used = self._streams, self._streams.path.history, self._position.pool_used
        contract = streams.contract
        in_claim = streams.claims[self._started].any()
        waited = max(self._in_claim - contract.diagnosis_delay, 0.0) if in_claim else 0.0
        served = min(history.waiting_served, contract.waiting) - waited * (self._position.time == 0)
        if used and not waited > contract.waiting:
            served = contract.waiting  # an earlier claim has paid
        paid = premium * np.interp(self._begin, totals.edges, totals.shared[PREMIUMS_PAID])
        return self.plain_opening()._replace(
            pool_left=in_column(streams.pool, column) - (history.pool_used if used is None else used),
            waiting_served=max(served, 0.0) * streams.path.lifetime_waiting,
            premiums_paid=history.premiums_paid + paid,
            benefits_received=history.benefits_received if used is None else used,
            lump_sum_held=self._held(totals),
        )

    def plain_opening(self) -> Opening:
        return Opening(self._begin, self._position.time - self._in_claim, math.inf, 0.0, 0.0, 0.0, 0.0)

    def _held(self, totals: Totals) -> float:
        """The lump sum still to come to someone who fell ill under the policy and awaits diagnosis."""
        streams, graph = self._streams, self._streams.intensities.graph
        covered = self._position.time + streams.path.history.years > 0
        if not (streams.holds_lump_sums and covered and self._in_claim < streams.contract.diagnosis_delay):
            return 0.0
        onsets = (
            np.isin(graph.destination, self._started)
            & streams.ill[graph.destination]
            & ~streams.ill[graph.origin]
        )
        return float(totals.lump_sums[onsets, np.searchsorted(totals.edges, self._begin)].max(initial=0.0))

    @cached_property
    def _edges(self) -> Floats:
        streams, end = self._streams, self._end
        near = self._position.time + _LIFETIME
        marks = [
            np.arange(0, min(end, near), 1 / _STEPS_A_YEAR),
            near * _GROWTH ** np.arange(math.log(max(end / near, 1), _GROWTH)),
            np.array([self._begin, self._position.time, end]),
        ]
        anniversaries = np.arange(1, min(end, 10 * near) + 2) - streams.path.history.years % 1
        marks += [anniversaries.round(DIGITS), anniversaries - _INSTANT / 2]
        for stream in (streams.benefits, *streams.without_periods):
            first = self._instants(stream, _ADVANCE if stream is streams.benefits else _PREMIUMS)[1]
            marks += [np.array(stream.breaks), first, first + _INSTANT]
        edges = np.unique(np.concatenate(marks))
        return edges[(edges >= 0) & (edges <= end)]

    def _instants(self, stream: Payments, order: int) -> tuple[Floats, Floats]:
        """The dates of a stream's instalments, and the times at which they begin to be paid."""
        dates = stream.dates(self._end).round(DIGITS)
        return dates, dates + _INSTANT * (_ARREARS if stream.arrears else order)

    def _gains(self, stream: Payments, columns: Ints, order: int) -> tuple[Floats, Floats]:
        """By piece the time of its payments, and by state and piece what they come to."""
        edges = self._edges
        times, gains = (
            (edges[:-1] + edges[1:]) / 2,
            np.zeros((len(stream.intensities.graph.states), len(edges) - 1)),
        )
        if stream.frequency:
            dates, first = self._instants(stream, order)
            pieces = np.clip(np.searchsorted(edges, first + _INSTANT / 2) - 1, 0, len(times) - 1)
            times[pieces] = dates
            gains[:, pieces] = stream.annuities(dates, columns)[..., 0].T / stream.frequency
        else:
            gains[:] = stream.annuities(times, columns)[..., 0].T * np.diff(edges) * (times < stream.term)
        return times, gains * np.exp(stream.growth.integral(times))

    def _lump_sums(self, columns: Ints) -> Floats:
        stream, times = self._streams.benefits, (self._edges[:-1] + self._edges[1:]) / 2
        if not len(stream.paid_transitions):
            return np.zeros((0, len(times)))
        paid = stream.lump_sums(times, columns)[..., 0].T * np.exp(stream.growth.integral(times))
        amounts, index = np.zeros((len(stream.intensities.graph.pairs), len(times))), self._index(times)
        amounts[stream.paid_transitions] = np.divide(paid, index, out=np.zeros_like(paid), where=index > 0)
        return amounts

    def _index(self, times: Floats, *, arrears: bool = False) -> Floats:
        """By the years since issue."""
        indexation = self._streams.contract._indexation
        if indexation.follows_claims:
            return np.ones_like(times)
        return indexation.index(times + self._streams.path.history.years, arrears=arrears)

    def _discount(self, times: Floats, discounted: bool) -> Floats:
        stream = self._streams.benefits
        interest = stream.discounting.combined(stream.growth, np.add)
        return np.exp(
            discounted * (interest.integral(np.array(self._position.time)) - interest.integral(times))
        )


def _running(gains: Floats) -> Floats:
    """Totals at the edges, from gains by row and piece."""
    return np.concatenate([np.zeros((len(gains), 1)), np.cumsum(gains, axis=1)], axis=1)


def in_column(values: Floats, column: int) -> float:
    """From values by column, or one for all."""
    return float(values[column % len(values)])

"""Thiele's equations for the moments of payments, as a linear system on pieces with constant coefficients.

With annuities a, lump sums b on rates q and a force δ, the value V of a stream from state i obeys

    −dVᵢ/dt = aᵢ + Σⱼ qᵢⱼ (bᵢⱼ + Vⱼ − Vᵢ) − δVᵢ,

and the mean P of the product of two streams, the second one starred, obeys (Norberg, 1995)

    −dPᵢ/dt = aᵢV*ᵢ + a*ᵢVᵢ + Σⱼ qᵢⱼ (bᵢⱼb*ᵢⱼ + bᵢⱼV*ⱼ + b*ᵢⱼVⱼ + Pⱼ − Pᵢ) − (δ + δ*)Pᵢ.

The system has a layer of ones, then a layer for each V, then one for each P. An instalment is an annuity
paid during a piece in which time stands still, so it needs no equation of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from msestimate.actuarial.contracts.amounts import DIGITS
from msestimate.actuarial.engines.payment_streams import Payments
from msestimate.actuarial.engines.time_grid.grid import rates_at
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.uniformization import magnus
from msestimate.markov.uniformization.occupancy import march_back

# From times to what a claim that begins then adds to one layer, by time, claim state and column.
OnEntry: TypeAlias = Callable[[Floats], Floats]
# For each product, the layers of its two streams in order.
Factors: TypeAlias = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Network:
    """Nodes that stand for states of the model, and links that stand for its transitions."""

    state: Ints  # by node
    withheld: Flags  # by node: whether it is a claim state in which the first stream's annuity is not paid
    origin: Ints
    destination: Ints
    transition: Ints  # by link

    @classmethod
    def of(cls, graph: Graph, claims: Flags) -> "Network":
        """The model itself, with nothing paid for claims."""
        return cls(
            np.arange(len(claims)), claims, graph.origin, graph.destination, np.arange(len(graph.pairs))
        )

    @classmethod
    def with_paying_copies(cls, graph: Graph, claims: Flags) -> "Network":
        """The same, followed by a copy of each claim state, which pays until the claim ends."""
        nodes, leaving = np.arange(len(claims)), np.flatnonzero(claims[graph.origin])
        copy = np.where(claims, len(claims) + np.cumsum(claims) - 1, nodes)
        return cls(
            np.append(nodes, nodes[claims]),
            np.append(claims, ~claims[claims]),
            np.append(graph.origin, copy[graph.origin[leaving]]),
            np.append(graph.destination, copy[graph.destination[leaving]]),
            np.append(np.arange(len(graph.pairs)), leaving),
        )

    @classmethod
    def within_claim(cls, graph: Graph, claims: Flags, *, paying: bool) -> "Network":
        """The claim states, followed by one node for having left them."""
        states, leaving = np.flatnonzero(claims), np.flatnonzero(claims[graph.origin])
        node = np.where(claims, np.cumsum(claims) - 1, len(states))
        withheld = np.append(np.full(len(states), not paying), True)
        return cls(
            np.append(states, 0),
            withheld,
            node[graph.origin[leaving]],
            node[graph.destination[leaving]],
            leaving,
        )


@dataclass(frozen=True)
class System:
    """Entries between positions that run through the nodes layer by layer."""

    origin: Ints
    destination: Ints
    rows: Ints  # by entry: its row of `entries`. Layers share the rows of their rates.
    entries: Floats  # by piece, row and column
    decay: Floats  # by piece and layer
    factors: Factors = ()  # of the last layers

    def back(
        self, end: Floats, pieces: slice = slice(None), *, afresh: bool = False, out: Floats | None = None
    ) -> Floats:
        """The values at the start of each piece, by piece, position and column."""
        entries, decay = self.entries[pieces], self.decay[pieces]
        return march_back(
            self.origin, self.destination, entries, decay, end, rows=self.rows, afresh=afresh, out=out
        )


class Pieces:
    """The steps between `times` for some columns. With `smooth`, a step is two halves, to fourth order."""

    def __init__(self, streams: Sequence[Payments], times: Floats, columns: Ints, *, smooth: bool) -> None:
        self.streams, self.times, self.columns, self._smooth = streams, times, columns, smooth
        parts = 1 + smooth
        self._points = magnus.nodes(times) if smooth else (times[:-1] + times[1:]) / 2
        self._lengths = np.repeat(np.diff(times) / parts, parts)[:, None, None]
        self._at_points = rates_at(streams[0].intensities, self._points, columns)
        # Rate times length, by piece in which time passes, transition and column.
        self._hazards = (
            magnus.scaled_halves(self._at_points, self._lengths[:, 0, 0])
            if smooth
            else self._at_points * self._lengths
        )
        self._dates = [stream.dates(times[-1]).round(DIGITS) for stream in streams]
        # An instalment in advance opens its step, and one in arrears closes the step before its date.
        opens, closes = np.zeros((2, len(times) - 1), dtype=np.int64)
        for stream, dates in zip(streams, self._dates, strict=True):
            (closes if stream.arrears else opens)[np.searchsorted(times, dates) - stream.arrears] = 1
        self._first = np.append(0, np.cumsum(opens + parts + closes))
        moving = ((self._first[:-1] + opens)[:, None] + np.arange(parts)).ravel()
        self._moving = slice(None) if len(moving) == self._first[-1] else moving

    @property
    def last_rates(self) -> Floats:
        """By transition and column."""
        return np.asarray(self._hazards[-1] / self._lengths[-1])

    def after(self, times: Floats) -> Ints:
        """The first piece after each of some of the times, or the number of pieces."""
        return self._first[np.minimum(np.searchsorted(self.times, times.round(DIGITS)), len(self.times) - 1)]

    def system(
        self, network: Network, *, product: bool, on_entry: Sequence[OnEntry] = (), squares: bool = False
    ) -> System:
        """The equations of every stream and, with `product`, of the first times the last.

        `on_entry` has what a claim adds to the first stream's value, and then to the product's. If there is
        none, `squares` puts the square of each of two streams on either side of their product.
        """
        n, last = len(network.state), len(self.streams)
        forces = [np.zeros(len(self._points)), *(s.discounting.force(self._points) for s in self.streams)]
        factors: Factors = ((1, 1), (1, 2), (2, 2)) if squares else ((1, last),) if product else ()
        forces += [forces[one] + forces[other] for one, other in factors]
        decay = np.zeros((self._first[-1], len(forces)))
        decay[self._moving] = np.transpose(forces) * self._lengths[:, 0]
        blocks = []
        for k in range(1, last + 1):
            nodes, pieces, amounts = self._annuities(k - 1, network)
            blocks.append((k * n + nodes, nodes, pieces, amounts))
            for layer, pair in enumerate(factors, last + 1):
                if k in pair:
                    other = sum(pair) - k
                    blocks.append((layer * n + nodes, other * n + nodes, pieces, amounts * pair.count(k)))
        blocks += self._on_transitions(network, factors, on_entry)
        offsets, transitions = n * np.arange(1, len(forces))[:, None], self._hazards.shape[1]
        origin, destination = (
            np.concatenate([(offsets + ends).ravel(), *(block[side] for block in blocks)])
            for side, ends in enumerate((network.origin, network.destination))
        )
        used, rate_rows = np.unique(network.transition, return_inverse=True)
        paid = len(used) + np.arange(sum(len(block[0]) for block in blocks))
        entries, filled = np.zeros((len(decay), len(used) + len(paid), len(self.columns))), len(used)
        entries[self._moving, :filled] = self._hazards if filled == transitions else self._hazards[:, used]
        for nodes, _, pieces, amounts in blocks:
            entries[pieces, filled : filled + len(nodes)] = amounts
            filled += len(nodes)
        rows = np.append(np.tile(rate_rows, len(offsets)), paid)
        return System(origin, destination, rows, entries, decay, factors)

    def _annuities(self, position: int, network: Network) -> tuple[Ints, Ints | slice, Floats]:
        """The nodes that pay, the pieces in which they do, and the amounts by piece, node and column."""
        stream, dates = self.streams[position], self._dates[position]
        paid = np.isin(network.state, stream.paid_states)
        nodes = np.flatnonzero(paid & ~network.withheld if position == 0 else paid)
        if stream.frequency:
            instalments = stream.annuities(dates, self.columns)[:, network.state[nodes]] / stream.frequency
            return nodes, self.after(dates) - stream.arrears, instalments
        amounts = stream.annuities(self._points, self.columns)[:, network.state[nodes]]
        return (
            nodes,
            self._moving,
            (magnus.signed_halves(amounts) if self._smooth else amounts) * self._lengths,
        )

    def _on_transitions(
        self, network: Network, factors: Factors, on_entry: Sequence[OnEntry]
    ) -> list[tuple[Ints, Ints, Ints | slice, Floats]]:
        """The entries for what falls due on a transition. Only the first stream has any."""
        stream, n, last = self.streams[0], len(network.state), len(self.streams)
        top = (last + 1) * n
        links = np.flatnonzero(np.isin(network.transition, stream.paid_transitions))
        lumps = stream.lump_sums(self._points, self.columns)
        lumps = lumps[:, np.searchsorted(stream.paid_transitions, network.transition[links])]
        blocks = []

        def add(offset: int, chosen: Ints, amounts: Floats, into: Ints | None = None) -> None:
            origin, flow = network.origin[chosen], self._flow(network.transition[chosen], amounts)
            blocks.append((offset + origin, origin if into is None else into, self._moving, flow))

        add(n, links, lumps)
        for layer, (one, other) in enumerate(factors, last + 1):
            if one == 1:
                add(layer * n, links, lumps * (1 + (other == 1)), other * n + network.destination[links])
            if other == 1:
                add(layer * n, links, lumps**2)
        if on_entry and stream.claim_periods:
            claim = stream.claim_periods.states[network.state]
            opening = claim[network.destination] & ~claim[network.origin]
            rank = np.cumsum(stream.claim_periods.states)[network.state[network.destination]] - 1
            added = [claim(self._points) for claim in on_entry]
            for offset, values in zip((n, top), added, strict=False):
                add(offset, np.flatnonzero(opening), values[:, rank[opening]])
            if factors == ((1, 1),):
                both = opening[links]
                add(top, links[both], 2 * lumps[:, both] * added[0][:, rank[links[both]]])
        return blocks

    def _flow(self, transitions: Ints, amounts: Floats) -> Floats:
        """Rate times amount times length, by piece."""
        hazards = self._hazards[:, transitions]
        if not self._smooth or np.array_equal(amounts[0::2], amounts[1::2]):
            return hazards * amounts
        # An amount that stays level goes with the very rate of its half, even where that was clipped.
        level = np.repeat(amounts[0::2] + amounts[1::2], 2, axis=0) / 2
        varying = magnus.signed_halves(self._at_points[:, transitions] * (amounts - level))
        return hazards * level + varying * self._lengths

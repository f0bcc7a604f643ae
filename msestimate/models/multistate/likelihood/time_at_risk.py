"""Approximate time at risk and numbers of transitions, for crude rates and for weighting the design."""

from dataclasses import dataclass

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.phases import Phases
from msestimate.core.state_graph import Graph
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.likelihood.observed_intervals import Segments


@dataclass(frozen=True)
class AtRisk:
    years: Floats  # by point and transition
    anywhere: Floats  # by point: years in any state
    events: Floats  # by transition
    typical: float  # the mean length of a segment, or else the mean exposure of a cell up to one year

    @classmethod
    def of(cls, likelihood: Likelihood) -> "AtRisk":
        graph, n = likelihood.design.graph, len(likelihood.points.matrix)
        segments, mesh, exposure_cells = likelihood.segments, likelihood.mesh, likelihood.exposure_cells
        years, anywhere, events = np.zeros((len(graph.pairs), n)).T, np.zeros(n), np.zeros(len(graph.pairs))
        typical = 1.0
        if exposure_cells:
            years += np.bincount(likelihood.entry_places, exposure_cells.exposure, years.size).reshape(
                years.shape
            )
            anywhere += years.max(axis=1)
            shares = (
                exposure_cells.exposure
                / np.bincount(exposure_cells.cell, exposure_cells.exposure)[exposure_cells.cell]
            )
            events += np.bincount(
                exposure_cells.transition, exposure_cells.events[exposure_cells.cell] * shares, len(events)
            )
            typical = min(typical, float(exposure_cells.exposure.mean()))
        if segments and mesh:
            shares = _time_shares(mesh.segments, graph)
            lived = mesh.years * mesh.segments.weight[mesh.segment]
            for state in np.flatnonzero(graph.live):
                there = np.bincount(mesh.point, lived * shares[mesh.segment, state], n)
                for transition in np.flatnonzero(graph.origin == state):
                    years[:, transition] += there
            anywhere += np.bincount(mesh.point, lived, n)
            events += _transition_counts_by_phase(segments, likelihood.design.structure.phases)
            typical = float(np.average(segments.length, weights=segments.weight))
        return cls(years, anywhere, events, typical)

    @property
    def crude_rates(self) -> Floats:
        return np.asarray((self.events + 0.5) / (self.years.sum(axis=0) + self.typical / 2))

    @property
    def weights(self) -> Floats:
        """By point and transition, shares that add up to one.

        Every point has a little weight, so a column that never varies in one state passes the check of rank.
        The fit's own checks of identifiability report it.
        """
        return np.column_stack([self.weights_of(transition) for transition in range(len(self.events))])

    def weights_of(self, transition: int) -> Floats:
        years = self.years[:, transition]
        weights = years / max(years.sum(), 1e-300) + 0.02 * self.anywhere / self.anywhere.sum()
        return np.asarray(weights / weights.sum())


def _time_shares(segments: Segments, graph: Graph) -> Floats:
    """By segment and state, a rough share of the time: half to each end, or all to a state not left."""
    ends = segments.origin.astype(float) + (segments.arrival & graph.live & segments.may_leave[:, None])
    return ends / ends.sum(axis=1, keepdims=True)


def _transition_counts_by_phase(segments: Segments, phases: Phases) -> Floats:
    """Phases share each exit evenly, and passing to the next phase is as common as all exits together."""
    visible, last = phases.visible, segments.closes_span
    origin, arrival = (
        phases.by_state(1.0 * ends[last].T).T > 0 for ends in (segments.origin, segments.arrival)
    )
    counts = _transition_counts(origin, arrival, segments.weight[last], visible)
    state = phases.state[phases.hidden.origin]
    exits = np.bincount(visible.origin, counts)[state]
    return np.where(
        phases.visible_transition < 0,
        exits,
        counts[phases.visible_transition] / np.bincount(phases.state)[state],
    )


def _transition_counts(origin: Floats, arrival: Floats, weight: Floats, graph: Graph) -> Floats:
    """By transition, with each observed change put down to a shortest path."""
    origin, arrival = (ends / ends.sum(axis=1, keepdims=True) for ends in (origin, arrival))
    changes = (origin.T * weight) @ arrival
    jumps = np.where(graph.adjacent, 1.0, np.inf)
    np.fill_diagonal(jumps, 0.0)
    for via in range(len(jumps)):
        jumps = np.minimum(jumps, jumps[:, via, None] + jumps[via])
    on_path = [graph.reachable & (jumps[:, a, None] + 1 + jumps[b] == jumps) for a, b in graph.pairs]
    return np.array([changes[used].sum() for used in on_path])

"""Simulating a table of counts, with the same number of people starting from each cell."""

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.clocks import CLOCKS
from msestimate.inference.diagnostics.protocols import Draw, GeneratingModel
from msestimate.inference.diagnostics.replication.piecewise_rates import PiecewiseRates
from msestimate.markov.counting_processes.forward_filter import UNOBSERVED, forward_filter
from msestimate.observations.files.columns import Covariate
from msestimate.observations.tables.counts import Counts


class CountsSimulator:
    """The cells of a table of counts. An outcome is how many of each cell's people end in each state."""

    def __init__(self, model: GeneratingModel, counts: Counts) -> None:
        cells = model.read_counts(counts)
        self.model, self.graph, self.codes = model, model.phases.visible, model.phases.visible.states
        self.source = counts._matched(self.codes)._with_clocks(cells.clocks)._taken(cells.rows)
        self.clocks = tuple(name for name in cells.clocks if name not in CLOCKS)  # the declared ones
        self.origin, self.length, self.people = cells.origin, cells.length, self.source._count
        self.observed = np.eye(len(self.codes))[cells.destination] * self.people[:, None]
        exact = np.zeros(len(self.length), dtype=bool)
        self._pieces = PiecewiseRates(model, cells.values, cells.clocks, 0 * self.length, self.length, exact)
        self._frame = self.source.to_frame()

    def probabilities(self, draw: Draw) -> Floats:
        """By cell and later state."""
        graph, pieces, n = self.graph, self._pieces, len(self.length)
        opening, times = np.eye(len(self.codes))[self.origin], np.column_stack([np.zeros(n), self.length])
        probabilities = forward_filter(
            pieces.rates(draw), pieces.stops, graph.origin, graph.destination, pieces.ranges, times,
            np.zeros((n, len(graph.pairs)), dtype=bool), np.full(n, UNOBSERVED), opening, opening,
        )[1]  # fmt: skip
        return np.asarray(probabilities / probabilities.sum(axis=1, keepdims=True))

    def column(self, name: str) -> Covariate:
        return self.source._covariate(name)

    def simulate(self, rng: np.random.Generator, draw: Draw) -> Floats:
        whole_people = np.maximum(self.people.round(), 1).astype(np.int64)
        return np.asarray(
            rng.multinomial(whole_people, self.probabilities(draw)) * (self.people / whole_people)[:, None]
        )

    def as_data(self, counts: Floats) -> Counts:
        cell, state = np.nonzero(counts)
        frame = self._frame.iloc[cell].reset_index(drop=True)
        return Counts(
            frame.assign(to=np.array(self.codes)[state], count=counts[cell, state]),
            interval="interval",
            width="width" if self.source._band.any() else None,
            missing=self.source._missing,
        )

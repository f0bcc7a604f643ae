"""Exposures, counts and lifetimes under a law: what it expects of them, and simulated ones."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats, closes_run, opens_run
from msestimate.core.errors import DataError
from msestimate.inference.diagnostics.protocols import Draw, GeneratingModel
from msestimate.inference.diagnostics.replication.panels import History, PanelSimulator
from msestimate.inference.diagnostics.replication.time_pieces import INSTANT, Pieces
from msestimate.markov.simulation.cohort_paths import PAUSE, forecasts
from msestimate.observations.files.columns import Covariate
from msestimate.observations.panel.panel import Panel
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures
from msestimate.observations.tables.lifetimes import Lifetimes

_LARGEST_MEAN = 1e15  # NumPy draws no Poisson count far above this


class ExposuresSimulator:
    """The cells of a table of exposures that the law can use. An outcome is the events of each."""

    def __init__(self, model: GeneratingModel, exposures: Exposures) -> None:
        cells = model.read_exposures(exposures)
        self.model, self.kinds, self.kind = model, cells.kinds, cells.kind
        self.source = exposures._taken(cells.rows)
        self.observed = self.source._events
        self._means_at, self._rates = cells.means, model.rates(cells.values, self.source._width)
        self._kept: tuple[Draw, Floats] = None, self._means(None)

    def _means(self, draw: Draw) -> Floats:
        return np.minimum(self._means_at(self._rates(draw)), _LARGEST_MEAN)

    def moments(self, draw: Draw) -> tuple[Floats, Floats]:
        """The mean and the variance of each cell's events."""
        kept = self._kept = self._kept if draw == self._kept[0] else (draw, self._means(draw))
        return kept[1], self.model.variance(kept[1], self.kinds, self.kind)

    def column(self, name: str) -> Covariate:
        return self.source._covariate(name)

    def simulate(self, rng: np.random.Generator, draw: Draw) -> Floats:
        """Poisson events, about a mean that has a gamma law if the variance is more than Poisson's."""
        mean, variance = self.moments(draw)
        wide, mixed = variance > mean * (1 + 1e-9), mean.copy()
        scale = (variance[wide] - mean[wide]) / mean[wide]
        mixed[wide] = rng.gamma(mean[wide] / scale, scale)
        return np.asarray(rng.poisson(np.minimum(mixed, _LARGEST_MEAN)), dtype=float)

    def as_data(self, events: Floats) -> Exposures:
        replica = copy.copy(self.source)
        replica._events = events
        return replica


class CountsSimulator:
    """The cells of a table of counts. An outcome is how many of each cell's people end in each state."""

    def __init__(self, model: GeneratingModel, counts: Counts) -> None:
        cells = model.read_counts(counts)
        self.model, self.graph, self.codes = model, model.phases.visible, model.phases.visible.states
        self.source = counts._matched(self.codes)._taken(cells.rows)
        self.origin, self.length, self.people = cells.origin, cells.length, self.source._count
        self.observed = np.eye(len(self.codes))[cells.destination] * self.people[:, None]
        exact = np.zeros(len(self.length), dtype=bool)
        self._pieces = Pieces(model, cells.values, 0 * self.length, self.length, exact)
        self._frame = self.source.to_frame()
        self._kept: tuple[Draw, Floats] = None, self._chances(None)

    def _chances(self, draw: Draw) -> Floats:
        graph, pieces, n = self.graph, self._pieces, len(self.length)
        opening, times = np.eye(len(self.codes))[self.origin], np.column_stack([np.zeros(n), self.length])
        chances = forecasts(
            pieces.rates(draw), pieces.stops, graph.origin, graph.destination, pieces.ranges, times,
            np.zeros((n, len(graph.pairs)), dtype=bool), np.full(n, PAUSE), opening, opening,
        )[1]  # fmt: skip
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))

    def chances(self, draw: Draw) -> Floats:
        """By cell and later state."""
        kept = self._kept = self._kept if draw == self._kept[0] else (draw, self._chances(draw))
        return kept[1]

    def column(self, name: str) -> Covariate:
        return self.source._covariate(name)

    def simulate(self, rng: np.random.Generator, draw: Draw) -> Floats:
        heads = np.maximum(self.people.round(), 1).astype(np.int64)
        return np.asarray(rng.multinomial(heads, self.chances(draw)) * (self.people / heads)[:, None])

    def as_data(self, counts: Floats) -> Counts:
        cell, state = np.nonzero(counts)
        frame = self._frame.iloc[cell].reset_index(drop=True)
        return Counts(
            frame.assign(to=np.array(self.codes)[state], count=counts[cell, state]),
            interval="interval",
            width="width" if self.source._band.any() else None,
            missing=self.source._missing,
        )


class LifetimesSimulator(PanelSimulator):
    """Lifetimes as a panel on which time is age."""

    def __init__(self, model: GeneratingModel, lives: Lifetimes, rng: np.random.Generator) -> None:
        states = model.phases.visible.states
        if len(states) != 2 or model.phases.visible.live.all():
            raise DataError("Lifetimes only tell the living from the dead. Give this model a Panel.")
        twice = np.repeat(np.arange(len(lives._row)), 2)
        ages = np.column_stack([lives._entry, np.maximum(lives._exit, lives._entry + 10 * INSTANT)]).ravel()
        died = np.column_stack([np.zeros_like(lives._died), lives._died]).ravel()
        self._others = lives._table.frame.iloc[lives._row].drop(columns=list(lives._used), errors="ignore")
        own = {"(life)": twice, "(time)": ages, "(age)": ages, "(state)": np.array(states)[died.astype(int)]}
        panel = Panel(
            self._others.iloc[twice]
            .reset_index(drop=True)
            .assign(**own, **{"(people)": lives._weight[twice]}),
            subject="(life)",
            time="(time)",
            state="(state)",
            age="(age)",
            exact=True,
            weight="(people)",
            missing=lives._missing,
        )
        super().__init__(model, panel, rng)

    def as_data(self, history: History) -> Any:
        first, last = history[opens_run(history.subject)], history[closes_run(history.subject)]
        own = {
            "(entry)": first.time,
            "(exit)": last.time,
            "(died)": self.dead[last.code],
            "(people)": self.weight,
        }
        others = self._others.iloc[self._firsts.row // 2].reset_index(drop=True)
        return Lifetimes(
            pd.concat([others, pd.DataFrame(own)], axis=1),
            entry_age="(entry)",
            exit_age="(exit)",
            died="(died)",
            weight="(people)",
            missing=self.source._missing,
        )

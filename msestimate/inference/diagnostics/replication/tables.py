"""Exposures, counts and lifetimes under a law: what it expects of them, and simulated ones."""

import copy
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats, closes_run, opens_run
from msestimate.core.errors import DataError
from msestimate.inference.diagnostics.replication.generating_model import Column, Law
from msestimate.inference.diagnostics.replication.panels import Cohort, History
from msestimate.inference.diagnostics.replication.time_pieces import INSTANT, Pieces
from msestimate.markov.simulation.cohort_paths import PAUSE, forecasts
from msestimate.models.multistate.likelihood.model_data import ModelData
from msestimate.models.multistate.likelihood.segments import Segments
from msestimate.observations.files.columns import Covariate
from msestimate.observations.panel.panel import Panel
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures
from msestimate.observations.tables.lifetimes import Lifetimes

_LARGEST_MEAN = 1e15  # NumPy draws no Poisson count far above this


class EventCells:
    """The cells of a table of exposures that the law can use. An outcome is the events of each."""

    def __init__(self, law: Law, exposures: Exposures) -> None:
        self._evidence = law.read(exposures)
        tallies = self._evidence.tallies
        assert tallies is not None
        self.law, self._tallies, self.kinds, self.kind = law, tallies, tallies.kinds, tallies.kind
        self.source = exposures._taken(self._evidence.members[0][1])
        self.observed, self._rates = self.source._events, law.rates(tallies.values, self.source._width)
        self._kept: tuple[Column, Floats] = None, self._means(None)

    def _means(self, column: Column) -> Floats:
        tallies = self._tallies
        return np.minimum(tallies.means(self._rates(column)[tallies.cell, tallies.transition]), _LARGEST_MEAN)

    def moments(self, column: Column) -> tuple[Floats, Floats]:
        """The mean and the variance of each cell's events."""
        kept = self._kept = self._kept if column == self._kept[0] else (column, self._means(column))
        return kept[1], self.law.variance(kept[1], self.kinds, self.kind)

    def column(self, name: str) -> Covariate:
        return self.source._covariate(name)

    def simulate(self, rng: np.random.Generator, column: Column) -> Floats:
        """Poisson events, about a mean that has a gamma law if the variance is more than Poisson's."""
        mean, variance = self.moments(column)
        wide, mixed = variance > mean * (1 + 1e-9), mean.copy()
        scale = (variance[wide] - mean[wide]) / mean[wide]
        mixed[wide] = rng.gamma(mean[wide] / scale, scale)
        return np.asarray(rng.poisson(np.minimum(mixed, _LARGEST_MEAN)), dtype=float)

    def as_evidence(self, events: Floats) -> ModelData:
        return replace(self._evidence, tallies=replace(self._tallies, events=events))

    def as_data(self, events: Floats) -> Exposures:
        replica = copy.copy(self.source)
        replica._events = events
        return replica


class CountCells:
    """The cells of a table of counts. An outcome is how many of each cell's people end in each state."""

    def __init__(self, law: Law, counts: Counts) -> None:
        self._evidence = law.read(counts)
        segments = self._evidence.segments
        assert segments is not None
        self.law, self.codes = law, law.structure.graph.states
        self.source = counts._matched(self.codes)._taken(self._evidence.members[0][1])
        self.origin, self.length, self.people = (
            segments.origin.argmax(axis=1),
            segments.length,
            self.source._count,
        )
        self.observed = segments.arrival * self.people[:, None]
        self._pieces = Pieces(law, segments.values, 0 * self.length, self.length, ~segments.moves)
        self._frame = self.source.to_frame()
        self._kept: tuple[Column, Floats] = None, self._chances(None)

    def _chances(self, column: Column) -> Floats:
        graph, pieces, n = self.law.structure.graph, self._pieces, len(self.length)
        opening, times = np.eye(len(self.codes))[self.origin], np.column_stack([np.zeros(n), self.length])
        chances = forecasts(
            pieces.rates(column), pieces.stops, graph.origin, graph.destination, pieces.ranges, times,
            np.zeros((n, len(graph.pairs)), dtype=bool), np.full(n, PAUSE), opening, opening,
        )[1]  # fmt: skip
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))

    def chances(self, column: Column) -> Floats:
        """By cell and later state."""
        kept = self._kept = self._kept if column == self._kept[0] else (column, self._chances(column))
        return kept[1]

    def column(self, name: str) -> Covariate:
        return self.source._covariate(name)

    def simulate(self, rng: np.random.Generator, column: Column) -> Floats:
        heads = np.maximum(self.people.round(), 1).astype(np.int64)
        return np.asarray(rng.multinomial(heads, self.chances(column)) * (self.people / heads)[:, None])

    def as_evidence(self, counts: Floats) -> ModelData:
        (cell, state), given = np.nonzero(counts), vars(self._evidence.segments)
        kept = {field.name: given[field.name][cell] for field in fields(Segments) if field.name != "values"}
        kept |= {"arrival": np.eye(len(self.codes), dtype=bool)[state], "weight": counts[cell, state]}
        values = {name: column[cell] for name, column in given["values"].items()}
        return replace(self._evidence, segments=Segments(**kept, values=values))

    def as_data(self, counts: Floats) -> Counts:
        cell, state = np.nonzero(counts)
        frame = self._frame.iloc[cell].reset_index(drop=True)
        return Counts(
            frame.assign(to=np.array(self.codes)[state], count=counts[cell, state]),
            interval="interval",
            width="width" if self.source._band.any() else None,
            missing=self.source._missing,
        )


class LifetimeCohort(Cohort):
    """Lifetimes as a panel on which time is age."""

    def __init__(self, law: Law, lives: Lifetimes, rng: np.random.Generator) -> None:
        states = law.structure.graph.states
        if len(states) != 2 or not law.structure.absorbing:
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
        super().__init__(law, panel, rng)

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

"""Deaths as the PyMC model of aging observes them."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats, Ints, closes_run, opens_run
from msestimate.core.errors import collected_warnings
from msestimate.inference.comparison.validation_units import Partition
from msestimate.inference.diagnostics.replication.lifetimes import LifetimesSimulator
from msestimate.inference.diagnostics.replication.panels import PanelSimulator
from msestimate.models.aging.estimation_setup import Problem
from msestimate.models.aging.likelihood.likelihood import Noise
from msestimate.models.aging.mortality_data import LifeTable, Part, mortality_sources
from msestimate.models.aging.pointwise import RowTerms
from msestimate.models.aging.replication import AgingGeneratingModel
from msestimate.models.multistate.likelihood.single_source import members_of
from msestimate.observations.panel.panel import Panel

# A rate a year that ends a stay within days. A draw of the prior may have one that takes hours to follow.
_FASTEST = 100.0


class AgingObservations:
    """The `Observations` of an aging model. The parameters are by axis and group, then the dispersion.

    The outcome of a cell is its deaths, and that of a subject is the years lived under observation.
    """

    def __init__(self, problem: Problem, data: object) -> None:
        self._group, self._levels = problem.model.group, list(problem.data.groups)
        self._coordinates = problem.searches[0].coordinates
        self._likelihoods = [search.likelihood for search in problem.searches]
        self._sources, self._parts = mortality_sources(data, self._group), problem.data.parts
        names, of_members = _units(self._sources, self._parts)
        used = np.unique(np.concatenate([of_members[part.source][part.members] for part in self._parts]))
        self.units = names[used].astype(str).tolist()
        self._of_members = [np.searchsorted(used, own) for own in of_members]
        self.outcomes = self._by_unit([_outcomes(part) for part in self._parts], self._parts)
        self._follow_up: dict[int, _FollowUp] = {}

    def value_and_gradient(self, parameters: Floats) -> tuple[float, Floats]:
        value, gradient = 0.0, np.zeros(len(parameters))
        noise = Noise(parameters[-1], mixed=True)
        for likelihood, point, by_point in zip(
            self._likelihoods, self._points(parameters), self._points(gradient), strict=True
        ):
            rates, slopes = self._coordinates.rates(point)
            reading = likelihood.read(rates, noise)
            if reading is None:
                return -math.inf, np.zeros(len(parameters))
            value += reading.value
            by_point[:] = slopes.reshape(len(point), -1) @ reading.by_rates
            gradient[-1] += reading.by_dispersion
        return value, gradient

    def pointwise(self, parameters: Floats) -> Floats:
        rates = [self._coordinates.rates(point)[0] for point in self._points(parameters)]
        if not all(
            likelihood.can_follow(own) for likelihood, own in zip(self._likelihoods, rates, strict=True)
        ):
            return np.full(len(self.units), -np.inf)
        terms = []
        for part, rows in zip(self._parts, self._rows, strict=True):
            onward, death = rates[self._levels.index(part.level)]
            terms.append(rows.terms((onward[None], death[None]), parameters[-1:])[:, 0])
        return np.nan_to_num(self._by_unit(terms, self._parts), nan=-np.inf, neginf=-np.inf)

    def simulate(self, parameters: Floats, rng: np.random.Generator) -> Floats:
        """Cells keep their exposure, and subjects their ages at entry, their visits and their censoring."""
        points, outcomes = self._points(parameters), np.zeros(len(self.units))
        for part, rows in zip(self._parts, self._rows, strict=True):
            if len(part.deaths.cells.start):
                means = rows.means(self._state_rates(points[[self._levels.index(part.level)]]))[:, 0]
                outcomes += self._by_unit([_deaths(means, parameters[-1], rng)], [part])
        for number in sorted({part.source for part in self._parts if len(part.deaths.spells.entry)}):
            if number not in self._follow_up:
                self._follow_up[number] = _FollowUp(self._sources[number], self, points)
            members, years = self._follow_up[number].simulate(points, rng)
            outcomes += np.bincount(self._of_members[number][members], years, len(outcomes))
        return outcomes

    @cached_property
    def _rows(self) -> list[RowTerms]:
        return [RowTerms(part.deaths) for part in self._parts]

    def _points(self, parameters: Floats) -> Floats:
        """A view by group and axis."""
        return parameters[:-1].reshape(-1, len(self._levels)).T

    def _state_rates(self, points: Floats) -> tuple[Floats, Floats]:
        """The onward and death rates, by point and state."""
        rates = np.array([self._coordinates.rates(point)[0] for point in points])
        return np.fmin(rates[:, 0], _FASTEST), np.fmin(rates[:, 1], _FASTEST)

    def _by_unit(self, by_row: Sequence[Floats], parts: Sequence[Part]) -> Floats:
        units = np.concatenate([self._of_members[part.source][part.members] for part in parts])
        return np.asarray(np.bincount(units, np.concatenate(by_row), len(self.units)), dtype=float)

    def __getstate__(self) -> dict[str, Any]:
        """The simulators hold local functions, and are quickly made again."""
        return vars(self) | {"_follow_up": {}}


class _FollowUp:
    """Replicates of the subjects of one source, as the checks of fit make them."""

    def __init__(self, source: Any, observations: AgingObservations, points: Floats) -> None:
        self._numbers = itertools.count()
        self._points: dict[int, Floats] = {}  # the simulator asks for parameters by the number of a draw
        rng = np.random.default_rng(0)  # for the visits that the dead would have had
        with collected_warnings():  # reading the data has given them already
            model = AgingGeneratingModel(
                source,
                observations._state_rates,
                points,
                self._points,
                group=observations._group,
                levels=observations._levels,
                dispersion=1.0,
            )
            if isinstance(source, Panel):
                self._simulator = PanelSimulator(model, source, rng)
                self._members = members_of(source, self._simulator._firsts.row)
            else:
                self._simulator = LifetimesSimulator(model, source, rng)
                self._members = self._simulator._firsts.row // 2
        self._simulator.require_schedule()

    def simulate(self, points: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Each person's place among the source's subjects, and years lived under observation."""
        draw = next(self._numbers)
        self._points[draw] = points
        history = self._simulator.simulate(rng, draw)
        del self._points[draw]
        years = history.time[closes_run(history.subject)] - history.time[opens_run(history.subject)]
        return self._members, years * self._simulator.weight


def _units(sources: list[Any], parts: Sequence[Part]) -> tuple[Any, list[Ints]]:
    """The names of the units, as in `pointwise`, and for each source the unit of each member."""
    names: list[str] = []
    of_members = []
    for number, source in enumerate(sources):
        if isinstance(source, LifeTable):
            (cells,) = (part.deaths.cells for part in parts if part.source == number)
            own, places = [f"age {start:g}" for start in cells.start], np.arange(len(cells.start))
        else:
            partition = Partition.of(source)
            own, (places,) = partition.names, partition.of_members
        of_members.append(len(names) + places)
        names += [f"{number + 1}/{name}" if len(sources) > 1 else name for name in own]
    return np.array(names, dtype=object), of_members


def _outcomes(part: Part) -> Floats:
    cells, spells = part.deaths.cells, part.deaths.spells
    return np.append(cells.deaths, spells.weight * (spells.exit - spells.entry))


def _deaths(means: Floats, dispersion: float, rng: np.random.Generator) -> Floats:
    """Poisson deaths, about a mean that has a gamma distribution if they are overdispersed."""
    means = np.maximum(means, 0)
    if dispersion > 1:
        means = rng.gamma(means / (dispersion - 1), dispersion - 1)
    return np.asarray(rng.poisson(means), dtype=float)

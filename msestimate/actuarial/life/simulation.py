"""Simulated lives, and what a study would observe of them."""

import math
import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.engines.distributions.random_paths import one_set_of_rates, paths_of
from msestimate.actuarial.engines.path_dependent.random_lives import paths_by_duration
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arguments import is_number, times_of, whole
from msestimate.core.arrays import Floats, Ints, closes_run, latest, opens_run
from msestimate.core.clocks import Clock
from msestimate.core.errors import ModelError, counted, quoted
from msestimate.core.size_limits import check_limit
from msestimate.observations.panel.panel import Panel

_OWN_COLUMNS = ("subject", "state", "years_in_state", "draw")


class Simulation:
    """The paths of independent people, from `life.simulate`.

    `table` has a row for each start and transition: the `subject`, the `time`, the `state` entered, and the
    `years_in_state` until the next transition or the horizon, which are NaN in an absorbing state. The `age`,
    the other clocks, the covariates and the `draw` follow where they are known. `time` is the life's own
    clock, which starts at 0 unless the life was given another `time`.
    """

    def __init__(
        self, risk_classes: Sequence[RiskClass], n: int, seed: int | None, end: float, *, draws: bool
    ) -> None:
        n = whole(n, "`n`, the number of people,", 1)
        check_limit("simulated_lives", n, "Simulate in batches, each with its own seed.")
        self.seed = secrets.randbelow(2**31) if seed is None else whole(seed, "`seed`", 0)
        self.horizon = None if math.isinf(end) else end
        self._graph, self._end, self._draws = risk_classes[0].intensities.phases.visible, end, draws
        self._ensemble = ensemble = risk_classes[0].intensities.ensemble
        self.notes = tuple(
            dict.fromkeys(note for risk_class in risk_classes for note in risk_class.intensities.notes)
        )
        rng = np.random.default_rng(self.seed)
        kind = rng.choice(len(risk_classes), n, p=[risk_class.weight for risk_class in risk_classes])
        self._people = _people(risk_classes).iloc[kind].reset_index(drop=True)
        self._clocks = [
            clock for clock, _ in risk_classes[0].intensities.clocks if clock.name in self._people
        ]
        columns = np.zeros(n, dtype=np.int64)
        if draws:
            self._people["draw"] = draw = rng.integers(ensemble.draws, size=n)
            columns = draw + ensemble.has_mle
        else:
            risk_classes = [one_set_of_rates(risk_class) for risk_class in risk_classes]
        found = []
        for k in np.unique(kind):
            who = np.flatnonzero(kind == k)
            paths = paths_by_duration if risk_classes[k].intensities.durations else paths_of
            person, years, state = paths(risk_classes[k], columns[who], end, rng)
            found.append((who[person], years, state))
        person, years, state = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(person, kind="stable")
        self._person, self._years, self._state = person[order], years[order], state[order]

    def __len__(self) -> int:
        return len(self._people)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each start and each transition."""
        table = self._rows(np.arange(len(self._person)), self._years)
        table.insert(3, "years_in_state", self._stays())
        return table

    def years_in_state(self) -> pd.DataFrame:
        """Each subject's years in each live state, up to the horizon."""
        live, years = self._graph.live, np.zeros((len(self), len(self._graph.states)))
        np.add.at(years, (self._person, self._state), self._stays())
        states = pd.Index(np.array(self._graph.states)[live], name="state")
        return pd.DataFrame(years[:, live], pd.RangeIndex(1, len(self) + 1, name="subject"), states)

    def visit_table(
        self,
        visits: Sequence[float] | Floats,
        *,
        exact_deaths: bool = True,
        jitter: float = 0.0,
        dropout: float = 0.0,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The rows of `observe`, as a table to save or to change."""
        entropy = self.seed if seed is None else whole(seed, "`seed`", 0)
        # A stream of its own, so that the visits are independent of the paths even under the same seed.
        rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(1,)))
        person, years = _attended(
            _schedule(visits, jitter, dropout, self._end), len(self), jitter, dropout, rng
        )
        row = self._row_at(person, years)
        dead = ~self._graph.live[self._state[row]]
        kept = ~dead | opens_run(row)
        if exact_deaths:
            years = np.where(dead, self._years[row], years)
        return self._rows(row[kept], years[kept], timed=False)

    def observe(
        self,
        visits: Sequence[float] | Floats,
        *,
        exact_deaths: bool = True,
        jitter: float = 0.0,
        dropout: float = 0.0,
        seed: int | None = None,
    ) -> Panel:
        """What a study would see at its visits, ready for `model.fit`.

        Parameters
        ----------
        visits
            Years since the start. Everyone is also seen at the start.
        exact_deaths
            Whether entry into an absorbing state is dated. If not, it is found at the next visit.
        jitter
            Each later visit is shifted by up to so many years, earlier or later, uniformly.
        dropout
            The rate a year at which people leave the study, whatever their health. Nothing is known of
            them after the last visit that they were due to attend, not even a death.
        seed
            For the jitter and the drop-out. By default it follows from the seed of the paths.
        """
        table = self.visit_table(visits, exact_deaths=exact_deaths, jitter=jitter, dropout=dropout, seed=seed)
        absorbing = np.array(self._graph.states)[~self._graph.live].tolist()
        dated = sorted(set(absorbing) & set(table["state"].unique())) if exact_deaths else []
        return Panel(
            table,
            age="age" if "age" in table else None,
            exact_entry=dated or None,
            clocks=self._declared(table),
        )

    def exact_panel(self) -> Panel:
        """A panel in which every transition is seen at its time, and survivors last at the horizon."""
        last = np.flatnonzero(closes_run(self._person) & self._graph.live[self._state])
        row = np.append(np.arange(len(self._person)), last)
        years = np.append(self._years, np.full(len(last), self._end))
        order = np.argsort(row, kind="stable")
        table = self._rows(row[order], years[order])
        return Panel(table, age="age" if "age" in table else None, exact=True, clocks=self._declared(table))

    def __repr__(self) -> str:
        if self._ensemble.certain:
            rates = "known rates"
        elif self._draws:
            rates = f"one of {counted(self._ensemble.draws, 'draw')} for each person"
        else:
            rates = "the estimated rates, without parameter risk"
        until = "the end of life" if self.horizon is None else f"year {self.horizon:g}"
        return (
            f"Simulation of {counted(len(self), 'path')} to {until}, with "
            f"{counted(len(self._person) - len(self), 'transition')} (seed {self.seed}; {rates})"
        )

    def _stays(self) -> Floats:
        ends = np.where(closes_run(self._person), self._end, np.roll(self._years, -1))
        return np.where(self._graph.live[self._state], ends - self._years, np.nan)

    def _row_at(self, person: Ints, years: Floats) -> Ints:
        """The row of the paths that holds at each of these times."""
        # Complex numbers sort by their real part and then their imaginary part.
        return np.searchsorted(self._person + 1j * self._years, person + 1j * years, side="right") - 1

    def _declared(self, table: pd.DataFrame) -> dict[str, Any] | None:
        return {clock.name: clock.plain() for clock in self._clocks if clock.name in table} or None

    def _duration(self, clock: Clock, row: Ints, years: Floats) -> Floats:
        """Its reading at these times in rows of the paths, and NaN where it does not run."""
        restarting = self._graph.matrix(1.0 * clock.restarts_on(self._graph)) > 0
        first = opens_run(self._person)
        began = latest(first | restarting[np.roll(self._state, 1), self._state])[row]
        earlier = first[began] * self._people[clock.name].to_numpy()[self._person[row]]
        return np.where(
            clock.runs_in(self._graph)[self._state[row]], earlier + years - self._years[began], np.nan
        )

    def _rows(self, row: Ints, years: Floats, *, timed: bool = True) -> pd.DataFrame:
        """At these times in rows of the paths. Only a study that sees every transition is `timed`."""
        person, state = self._person[row], self._state[row]
        table = self._people.iloc[person].reset_index(drop=True)
        running = [clock.name for clock in self._clocks if not clock.is_duration]
        for name in table.columns.intersection(["time", "age", *running]):
            table[name] += years
        for clock in (clock for clock in self._clocks if clock.is_duration):
            if timed:
                table[clock.name] = self._duration(clock, row, years)
            else:
                del table[clock.name]
        table.insert(0, "subject", person + 1)
        table.insert(2, "state", np.array(self._graph.states, dtype=object)[state])
        return table


def _people(risk_classes: Sequence[RiskClass]) -> pd.DataFrame:
    """The clocks at the start and the covariates of each risk class, where all of them have one."""
    everyone = [risk_class.intensities for risk_class in risk_classes]
    people = pd.DataFrame(
        {
            "time": one.time,
            "age": one.age,
            **{clock.name: at for clock, at in one.clocks},
            **dict(one.covariates),
        }
        for one in everyone
    )
    taken = [name for name in _OWN_COLUMNS if name in people]
    if taken:
        raise ModelError(f"A simulation has a column {quoted(taken)} of its own. Rename that covariate.")
    return people.dropna(axis="columns")


def _schedule(visits: Any, jitter: float, dropout: float, end: float) -> Floats:
    planned = np.union1d(0.0, times_of(visits))
    if len(planned) < 2:
        raise ModelError("A study needs a visit after the start. List their years, as in [1, 2, 3].")
    for name, value in (("jitter", jitter), ("dropout", dropout)):
        if not (is_number(value) and 0 <= value < math.inf):
            raise ModelError(f"`{name}` is a finite number from 0, not {value!r}.")
    gap = np.diff(planned).min()
    if jitter > gap / 2 * (1 + 1e-9):
        raise ModelError(f"Visits {gap:g} years apart could change places. Keep `jitter` within {gap / 2:g}.")
    if planned[-1] + jitter > end * (1 + 1e-12):
        raise ModelError(
            f"The last visit can fall in year {planned[-1] + jitter:g}, but the paths end at year {end:g}. "
            "Simulate with a longer horizon."
        )
    return planned


def _attended(
    planned: Floats, n: int, jitter: float, dropout: float, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """The person and time of each visit that is due before the person drops out."""
    years = planned + rng.uniform(-jitter, jitter, (n, len(planned))) * (planned > 0)
    due = years * dropout <= rng.standard_exponential((n, 1))
    return np.nonzero(due)[0], years[due]

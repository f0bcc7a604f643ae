"""Prevalence, Kaplan–Meier and Aalen–Johansen curves of a cohort, against the same curves of replicates.

Each has a bias on a panel, where deaths are dated and the living are seen only now and then. Replicates pass
through the same arithmetic, and so have the same bias.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats, Ints, closes_run, opens_run
from msestimate.core.errors import DataError, ModelError, choices
from msestimate.inference.diagnostics import messages
from msestimate.inference.diagnostics.grouping import levels_of, round_grid
from msestimate.inference.diagnostics.monte_carlo_test import (
    Finding,
    NullDistribution,
    PreparedCheck,
    Realisation,
    Statistics,
    require_kind,
)
from msestimate.inference.diagnostics.replication.panels import History, PanelSimulator
from msestimate.inference.diagnostics.results import Picture
from msestimate.markov.counting_processes.aalen_johansen import aalen_johansen

SCALES = {"time": "Time, in years", "age": "Age", "follow-up": "Years since the first row"}
_POINTS = 15
_ENOUGH = 20  # people under observation, where a curve begins and ends by default
_RESIDUAL_SCALE = 2.0  # people: the scale of a curve's residuals


@dataclass(frozen=True)
class Stays:
    """Each is spent in `origin`, after `start` and up to `stop`. Then the person is in `destination`."""

    start: Floats
    stop: Floats
    origin: Ints
    destination: Ints
    weight: Floats

    def __getitem__(self, which: Any) -> "Stays":
        return Stays(*(column[which] for column in vars(self).values()))

    def at_risk(self, times: Floats, side: Any = "left") -> Floats:
        """Just before each time, or with side "right", just after."""
        passed = []
        for ends in (self.start, self.stop):
            order = np.argsort(ends)
            passed.append(
                np.append(0, self.weight[order].cumsum())[np.searchsorted(ends[order], times, side)]
            )
        return np.asarray(passed[0] - passed[1])


def _state_probabilities(stays: Stays, states: int, start: float, times: Floats) -> Floats:
    """By time and state, from the states of those at risk just after `start`. Entry may be late."""
    stays = stays[stays.stop > np.maximum(stays.start, start)]
    first = np.bincount(stays.origin, stays.weight * (stays.start <= start), states)
    transitions = stays[stays.origin != stays.destination]
    transitions = transitions[np.argsort(transitions.stop, kind="stable")]
    at_risk = np.zeros(len(transitions.stop))
    for state in np.unique(transitions.origin):
        own = transitions.origin == state
        at_risk[own] = stays[stays.origin == state].at_risk(transitions.stop[own])
    probabilities = aalen_johansen(
        first / max(first.sum(), 1e-300),
        transitions.stop,
        transitions.origin,
        transitions.destination,
        transitions.weight / at_risk,
    )
    return probabilities[np.searchsorted(transitions.stop, times, "right")].clip(0, 1)


class _TimeScale:
    """A scale of time, with each person's group."""

    def __init__(self, cohort: PanelSimulator, scale: str, by: str | None) -> None:
        if scale not in SCALES:
            raise ModelError(f"There is no scale {scale!r}. {choices(scale, SCALES)}")
        entry, ages = cohort.schedule.start[cohort.opens], cohort.age[cohort.opens]
        self.cohort, self.scale = cohort, scale
        self._shift = {"time": 0 * entry, "follow-up": -entry, "age": ages - entry}[scale]
        self.labels, group = pd.DataFrame(index=[0]), np.zeros(len(entry), dtype=np.int64)
        if by is not None:
            self.labels, group = levels_of(by, cohort.column(by)[cohort.opens], None, cohort.weight)
            self.labels = self.labels.iloc[:, :1].rename(columns={scale: f"first {scale}"})
        self.group = np.where(np.isnan(self._shift), -1, group)
        if (self.group < 0).all():
            raise DataError(f"The data have no {scale}.")
        self.ends = (cohort.schedule.stop[closes_run(cohort.schedule.person)] + self._shift).round(9)

    def of(self, history: History) -> Floats:
        return (history.time + self._shift[history.subject]).round(9)

    def stays(self, history: History, *, lives: bool) -> list[Stays]:
        """By group: whole `lives` between the states alive and dead, or else each stay."""
        history = history[history.has_state]
        x, opens, closes = self.of(history), opens_run(history.subject), closes_run(history.subject)
        first, last = (opens, closes) if lives else (~closes, ~opens)
        state, person = self.cohort.dead[history.code] * 1 if lives else history.code, history.subject[first]
        every = Stays(x[first], x[last], state[first], state[last], self.cohort.weight[person])
        return [every[self.group[person] == g] for g in range(len(self.labels))]

    def span(self, at: Floats | None, start: float | None, *, together: bool = True) -> tuple[float, Floats]:
        """Where the curves start, and their times. By default they keep to where enough are at risk.

        Curves that start `together` wait for the last group to enter.
        """
        each = [own for own in self.stays(self.cohort.observed, lives=True) if len(own.start)]
        enough = [min(_ENOUGH, own.at_risk(own.start, "right").max() / 2) for own in each]
        pairs = list(zip(each, enough, strict=True))
        if start is None:
            starts = [own.start[own.at_risk(own.start, "right") >= n].min() for own, n in pairs]
            start = max(starts) if together else min(starts)
        if at is None:
            end = max(own.stop[own.at_risk(own.stop) >= n].max() for own, n in pairs)
            if end <= start:
                raise DataError(f"Too few are at risk after {self.scale} {start:g}.")
            at = round_grid(start, end, _POINTS)
        return float(start), at


def prevalence(simulator: Any, scale: str, at: Floats | None = None, by: str | None = None) -> PreparedCheck:
    """Each person counts in the state last recorded, for as long as they were or would have been followed."""
    cohort = require_kind(simulator, PanelSimulator, "A check of prevalence")
    axis, states = _TimeScale(cohort, scale, by), cohort.graph.states
    times = axis.span(at, None, together=False)[1]

    def counts(realisation: Realisation) -> Floats:
        """By group, state and time."""
        stated = realisation.outcome.has_state
        history = realisation.outcome[stated]
        x, person, size = axis.of(history), history.subject, len(times) + 1
        shown = (
            realisation.parts.shown[stated]
            if len(cohort.codes) > len(states)
            else np.eye(len(states))[history.code]
        )
        first = np.searchsorted(times, x)
        last = np.where(
            closes_run(person), np.searchsorted(times, axis.ends[person], "right"), np.roll(first, -1)
        )
        base, total = (axis.group[person] + 1) * size, (len(axis.labels) + 1) * size
        changes = [
            np.bincount(base + first, own, total) - np.bincount(base + last, own, total)
            for own in shown.T * cohort.weight[person]
        ]
        return np.reshape(changes, (len(states), -1, size)).cumsum(axis=-1)[:, 1:, :-1].swapaxes(0, 1)

    followed = counts(Realisation(cohort, cohort.observed)).sum(axis=1)
    texts = (
        "The share in each state at the last visit, among those who were or would have been followed, "
        "against the same in replicates.",
        "The prevalence of the states is about as expected.",
        "The prevalence of the states drifts from what the model expects.",
        f"Let the rates change with {'age' if scale == 'age' else 'time or age'}, or give a state `phases`. "
        "If visits came sooner in some states, trust the checks of transitions over this one.",
    )
    return _prepared(
        "prevalence",
        axis,
        (times, states, followed),
        lambda realisation: counts(realisation) / np.maximum(followed, 1e-300)[:, None],
        ("followed", "Share in the state", *texts),
    )


def survival(
    simulator: Any, scale: str, at: Floats | None = None, by: str | None = None, start: float | None = None
) -> PreparedCheck:
    cohort = require_kind(simulator, PanelSimulator, "A check of survival", visits=False)
    if cohort.graph.live.all():
        raise DataError("The model has no absorbing state, so everyone survives.")
    axis = _TimeScale(cohort, scale, by)
    since, times = _start_and_times(axis, at, start)

    def curves(realisation: Realisation) -> Floats:
        each = axis.stays(realisation.outcome, lives=True)
        return np.array([_state_probabilities(own, 2, since, times).T[:1] for own in each])

    texts = (
        f"The Kaplan–Meier curve from {scale} {since:.4g}, with late entry, against the same in replicates.",
        "Survival is about as expected.",
        "Survival departs from the Kaplan–Meier curve.",
        "Let the death rates change with age or time. If deaths are known after the last visit of the "
        "living, give those a last row with a `censored` code on the day that deaths were last traced.",
    )
    label = f"Survival from {scale} {since:.4g}"
    return _prepared(
        "survival", axis, (times, ["alive"], _at_risk(axis, times)), curves, ("at_risk", label, *texts)
    )


def occupancy(
    simulator: Any, scale: str, at: Floats | None = None, by: str | None = None, start: float | None = None
) -> PreparedCheck:
    cohort = require_kind(simulator, PanelSimulator, "A check against Aalen–Johansen")
    if not cohort.fully_observed:
        raise DataError(
            "Aalen–Johansen curves need the time and the states of every transition. See the prevalence."
        )
    axis, states = _TimeScale(cohort, scale, by), cohort.graph.states
    since, times = _start_and_times(axis, at, start)

    def curves(realisation: Realisation) -> Floats:
        each = axis.stays(realisation.outcome, lives=False)
        return np.array([_state_probabilities(own, len(states), since, times).T for own in each])

    texts = (
        f"The Aalen–Johansen probability of each state from {scale} {since:.4g}, with late entry, against "
        "the same in replicates.",
        "The probabilities of the states are about as expected.",
        "The probabilities of the states depart from the Aalen–Johansen curves.",
        "Let the rates change with age or time, or give a state `phases`.",
    )
    label = "Probability of being in the state"
    return _prepared(
        "occupancy", axis, (times, states, _at_risk(axis, times)), curves, ("at_risk", label, *texts)
    )


def _start_and_times(axis: _TimeScale, at: Floats | None, start: float | None) -> tuple[float, Floats]:
    since, times = axis.span(at, start)
    if times[0] < since:
        raise ModelError(
            f"The curves start at {axis.scale} {since:g}, so they have no value at {times[0]:g}. Pass later "
            "readings as `at`, or an earlier `start`."
        )
    for group, own in enumerate(axis.stays(axis.cohort.observed, lives=True)):
        if not own.at_risk(np.array([since]), "right")[0] > 1e-9:
            whom = "".join(f" with {name} {value}" for name, value in axis.labels.iloc[group].items())
            raise DataError(f"Nobody{whom} is at risk at {axis.scale} {since:g}. Pass another `start`.")
    return since, times


def _at_risk(axis: _TimeScale, times: Floats) -> Floats:
    return np.array(
        [own.at_risk(times - 1e-9, "right") for own in axis.stays(axis.cohort.observed, lives=True)]
    )


def _prepared(
    name: str,
    axis: _TimeScale,
    grid: tuple[Floats, Sequence[str], Floats],
    curves: Callable[[Realisation], Floats],
    texts: tuple[str, ...],
) -> PreparedCheck:
    """`curves` are by group, state and time. The grid has the times, the states, and the people by group."""
    (times, states, people), (counted, y_label, about, if_passed, if_failed, advice) = grid, texts
    group, state, time = np.nonzero(np.repeat(people[:, None] > 1e-6, len(states), axis=1))
    if not len(group):
        raise DataError(f"Nobody is under observation at those readings of {axis.scale}.")
    rows = axis.labels.iloc[group].reset_index(drop=True)
    labels = ("state", *rows.columns, axis.scale)
    rows = rows.assign(
        **{"state": np.array(states)[state], axis.scale: times[time], counted: people[group, time].round(6)}
    )
    scale = _RESIDUAL_SCALE / people.max(axis=1)[group]

    def judge(null: NullDistribution) -> Finding:
        table = rows[[*labels, counted]].assign(**null.columns())
        table[["expected", "lower", "upper"]] = table[["expected", "lower", "upper"]].clip(0, 1)
        picture = Picture("curves", labels, SCALES[axis.scale], y_label)
        gaps = messages.worst(table, labels, messages.share)
        return Finding(table, null.largest(), picture, about, if_passed, f"{if_failed} {gaps}", advice)

    return PreparedCheck(
        name,
        axis.cohort,
        lambda realisation: Statistics(curves(realisation)[group, state, time], scale),
        judge,
    )

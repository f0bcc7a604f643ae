"""One life whose draws come from the lives of several models.

Its graph has every transition of any model, and for each state as many phases as any has. In a draw, what
that draw's model lacks has the rate zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from msestimate.actuarial.life.life import Life
from msestimate.actuarial.process.initial_distribution import start_in
from msestimate.actuarial.process.intensities import Duration, Intensities, years_of
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Floats, Ints
from msestimate.core.clocks import Clock
from msestimate.core.ensemble import Ensemble
from msestimate.core.phases import Phases, phases_of
from msestimate.core.state_graph import Graph
from msestimate.inference.fit.base import Fit

# A force of mortality is interpolated between these ages, and held from the last, which nobody reaches.
_AGES = np.concatenate([[0.0], np.geomspace(1e-3, 4, 80), np.arange(4.5, 160.1, 0.5)])


@dataclass(frozen=True)
class Mixture:
    """By column of the ensemble: which model it is from, and which of that model's columns."""

    ensemble: Ensemble
    model: Ints
    column: Ints
    shares: Floats  # by model, for the point estimate: a person's model is drawn at random, at its MLE

    def gathered(self, by_model: Sequence[Floats]) -> Floats:
        """From each model's values by its own columns."""
        values = np.empty((len(self.model), *by_model[0].shape[1:]))
        for number, own in enumerate(by_model):
            values[self.model == number] = own[self.column[self.model == number]]
        if self.ensemble.has_mle:
            values[0] = np.tensordot(self.shares, [own[0] for own in by_model], axes=1)
        return values

    def components(self) -> list[tuple[float, "Mixture"]]:
        """For each model: its share, and the same draws with that model's MLE as the point estimate."""
        if not self.ensemble.has_mle:
            return [(1.0, self)]
        each = enumerate(self.shares.tolist())
        return [(share, replace(self, model=np.append(number, self.model[1:]))) for number, share in each]


def mixed_life(lives: Sequence[Life], states: Sequence[str], mixture: Mixture, notes: Sequence[str]) -> Life:
    """From each model's own life."""
    union, risk_classes = _Union([life._phases for life in lives], states), []
    for (share, component), (weight, chosen) in product(mixture.components(), _paired_off(lives)):
        rates = union.intensities([risk_class.intensities for risk_class in chosen], component)
        risk_classes.append(
            RiskClass(replace(rates, notes=tuple(notes)), union.start(chosen, component), share * weight)
        )
    return Life._of(risk_classes)


def _paired_off(lives: Sequence[Life]) -> list[tuple[float, list[RiskClass]]]:
    """Weights, each with a risk class of every life, such that each life's classes keep their weights."""
    totals = [np.cumsum([risk_class.weight for risk_class in life._risk_classes]) for life in lives]
    ends = [own / own[-1] for own in totals]
    cuts = np.unique(np.round(np.concatenate([[0.0], *ends]), 12))
    return [
        (
            weight,
            [life._risk_classes[np.searchsorted(own, middle)] for life, own in zip(lives, ends, strict=True)],
        )
        for middle, weight in zip((cuts[1:] + cuts[:-1]) / 2, np.diff(cuts).tolist(), strict=True)
    ]


class ForceOfMortality:
    """A model with latent states as one transition from life to death, which other families have too."""

    def __init__(self, fit: Fit, graph: Graph, **who: Any) -> None:
        rates = fit.rates(age=_AGES.tolist(), **who)
        self._graph, self._ensemble, self._notes = graph, rates.ensemble, rates.notes
        self._curve, self._seen = CubicSpline(_AGES, rates.values[..., 0].T), fit.observed.get("age")

    def from_age(self, age: float) -> Intensities:
        def at(years: Floats, columns: Ints | None) -> Floats:
            rates = self._curve(np.minimum(age + np.asarray(years), _AGES[-1]))
            return np.maximum(rates if columns is None else rates[:, columns], 0.0)[:, None]

        left = max(_AGES[-1] - age, 0.0)
        seen = self._seen and (self._seen[0] - age, self._seen[1] - age)
        breaks = (left,) if left else ()
        return Intensities(
            self._graph, self._ensemble, at, breaks, bool(left), left, observed=seen, notes=self._notes
        )


class _Union:
    """The graph that has every phase and transition of any of the models."""

    def __init__(self, models: Sequence[Phases], states: Sequence[str]) -> None:
        owners = [np.array([states.index(name) for name in one.visible.states])[one.state] for one in models]
        counts = np.max([np.bincount(own, minlength=len(states)) for own in owners], axis=0)
        first = np.cumsum(counts) - counts
        self._places = [
            first[own] + np.arange(len(own)) - np.searchsorted(one.state, one.state)
            for one, own in zip(models, owners, strict=True)
        ]
        pairs: dict[tuple[int, int], int] = {}
        self._transitions: list[Ints] = []  # for each model: its transitions, and the same in the union
        for one, own, place in zip(models, owners, self._places, strict=True):
            # A phase that the model lacks is never entered, but must not be absorbing. It copies the last.
            spare = (counts - np.bincount(own, minlength=len(states)))[own] * np.append(
                np.diff(own) != 0, True
            )
            transitions = [
                (transition, pairs.setdefault((int(place[origin]) + k, int(place[end])), len(pairs)))
                for transition, (origin, end) in enumerate(one.hidden.pairs)
                for k in range(spare[origin] + 1)
            ]
            self._transitions.append(np.array(transitions).T)
        visible = tuple(state for state, count in zip(states, counts, strict=True) for _ in range(count))
        names = [
            s if n == 1 else f"{s} [{k + 1}]" for s, n in zip(states, counts, strict=True) for k in range(n)
        ]
        self._graph, self._visible = Graph(tuple(names), tuple(pairs)), visible if counts.max() > 1 else None

    def start(self, risk_classes: Sequence[RiskClass], mixture: Mixture) -> Floats:
        start = np.zeros((len(mixture.model), len(self._graph.states)))
        for number, (risk_class, place) in enumerate(zip(risk_classes, self._places, strict=True)):
            own = np.flatnonzero(mixture.model == number)
            start[np.ix_(own, place)] = start_in(risk_class.start, mixture.column[own]).T
        return start

    def intensities(self, models: Sequence[Intensities], mixture: Mixture) -> Intensities:
        durations, places = self._durations(models)

        def at(points: Floats, columns: Ints | None) -> Floats:
            chosen = slice(None) if columns is None else columns
            model, column = mixture.model[chosen], mixture.column[chosen]
            rates = np.zeros((len(points), len(self._graph.pairs), len(model)))
            for number, (one, (own, shared)) in enumerate(zip(models, self._transitions, strict=True)):
                if len(taken := np.flatnonzero(model == number)):
                    own_points = (
                        points[:, places[number]] if one.durations and points.ndim > 1 else years_of(points)
                    )
                    rates[:, shared[:, None], taken] = one.at(own_points, column[taken])[:, own]
            return rates

        seen = [one.observed for one in models if one.observed]
        return Intensities(
            self._graph,
            mixture.ensemble,
            at,
            breaks=tuple(sorted({year for one in models for year in one.breaks})),
            smooth=any(one.smooth for one in models),
            constant_from=max(one.constant_from for one in models),
            breaks_known=all(one.breaks_known for one in models),
            observed=(max(low for low, _ in seen), min(high for _, high in seen)) if seen else None,
            age=models[0].age,
            time=models[0].time,
            covariates=tuple({name: value for one in models for name, value in one.covariates}.items()),
            visible=self._visible,
            durations=durations,
            clocks=tuple({clock.name: (clock, at) for one in models for clock, at in one.clocks}.values()),
        )

    def _durations(self, models: Sequence[Intensities]) -> tuple[tuple[Duration, ...], list[list[int]]]:
        """The durations of all the models, and for each model the places of its own points among theirs."""
        found: dict[tuple[Clock, float], Duration] = {}
        places, phases = [], phases_of(self._graph, self._visible)
        for one, (own, shared) in zip(models, self._transitions, strict=True):
            clocks = {clock.name: clock for clock, _ in one.clocks}
            keys = [(clocks[duration.name], duration.start) for duration in one.durations]
            for key, duration in zip(keys, one.durations, strict=True):
                affects = np.isin(np.arange(len(self._graph.pairs)), shared[duration.affects[own]])
                restarts = phases.on_transitions(key[0].restarts_on(phases.visible))
                duration = replace(duration, restarts=restarts, affects=affects)
                found[key] = _either(found[key], duration) if key in found else duration
            places.append([0, *(1 + list(found).index(key) for key in keys)])
        return tuple(found.values()), places


def _either(one: Duration, other: Duration) -> Duration:
    """One clock, as two models use it."""
    return replace(
        one,
        affects=one.affects | other.affects,
        breaks=tuple(sorted({*one.breaks, *other.breaks})),
        smooth=one.smooth or other.smooth,
        constant_from=max(one.constant_from, other.constant_from),
        observed=min(one.observed, other.observed),
    )

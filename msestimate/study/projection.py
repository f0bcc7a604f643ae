"""The questions that a study asks about one life under one fit."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from msestimate.actuarial.life import Life
from msestimate.errors import ModelError
from msestimate.inference.fit import Fit
from msestimate.report import figures
from msestimate.report.doubts import Doubts
from msestimate.report.findings import MILESTONES, RESERVING_QUANTILE, Answer, Projection, Refusal, Valuation
from msestimate.study.reader import Cover, Person

T = TypeVar("T")

_POINTS = 41  # on a curve
_LONGEST = 100.0  # years on a plot of probabilities


@dataclass(frozen=True)
class Asker:
    """Asks about one place in a study, and keeps the warnings and refusals that come back."""

    doubts: Doubts
    place: str

    def about(self, part: str) -> "Asker":
        return Asker(self.doubts, f"{self.place}, {part}")

    def ask(self, what: str, question: Callable[[], T]) -> T | Refusal:
        # `check_study` has found the user's mistakes by now, so an error here is about the fitted rates.
        try:
            with self.doubts.about(self.place):
                return question()
        except ModelError as reason:
            self.doubts.add(self.place, f"Refused to give {what}. {reason}")
            return Refusal(str(reason))

    def ask_of(self, subject: Any, what: str, question: Callable[[Any], T]) -> T | Refusal:
        """Whatever rests on a refusal is refused too, with no second warning."""
        return subject if isinstance(subject, Refusal) else self.ask(what, partial(question, subject))


def project(fit: Fit, name: str, person: Person, contracts: Mapping[str, Cover], asker: Asker) -> Projection:
    start = person.start_for(fit.model)
    life = asker.ask("any result", partial(fit.life, **start))
    expectancy = asker.ask_of(life, "the life expectancy", lambda it: it.expectancy(horizon=person.horizon))
    times = _times(person.horizon, expectancy)
    profile = {key: start[key] for key in start if key != "state"}
    return Projection(
        name=name,
        start=start,
        horizon=person.horizon,
        rates=asker.ask("the rates", partial(fit.rates, **profile)) if fit.model.variables else None,
        rate_curves={clock: _rate_curve(fit, profile, clock, asker) for clock in fit.observed},
        expectancy=expectancy,
        expectancy_by_start={
            state: expectancy if state == start["state"] else _expectancy_from(state, fit, person, asker)
            for state in fit.model.live_states
        },
        probabilities=asker.ask_of(life, "the state probabilities", lambda it: it.probabilities(times)),
        valuations=tuple(
            _value(life, title, cover, asker.about(f"contract {title}")) for title, cover in contracts.items()
        ),
    )


def _expectancy_from(state: str, fit: Fit, person: Person, asker: Asker) -> Answer:
    start = {**person.start_for(fit.model), "state": state}
    return asker.ask(
        f"the life expectancy from state {state}",
        lambda: fit.life(**start).expectancy(horizon=person.horizon),
    )


def _rate_curve(fit: Fit, profile: dict[str, Any], clock: str, asker: Asker) -> Answer:
    arguments: dict[str, Any] = {**profile, clock: np.linspace(*fit.observed[clock], _POINTS).tolist()}
    return asker.ask(f"the rates by {clock}", partial(fit.rates, **arguments))


def _times(horizon: float | None, expectancy: Answer) -> list[float]:
    """Years up to the horizon, or else to a round number by which most lives have ended."""
    years = _LONGEST if isinstance(expectancy, Refusal) else min(3 * float(expectancy["total"]), _LONGEST)
    unit = 10.0 ** math.floor(math.log10(years)) if years > 0 else 1.0
    end = horizon or max(round(years / unit), 1) * unit
    grid = np.linspace(0, end, _POINTS).round(10).tolist()
    return sorted({*grid, *(year for year in MILESTONES if year <= end)})


def _value(life: Life | Refusal, name: str, cover: Cover, asker: Asker) -> Valuation:
    contract, has_premium = cover.contract, bool(cover.contract.premium_states)
    present_value = asker.ask_of(life, "the present value", lambda it: it.present_value(contract))
    if isinstance(present_value, Refusal):
        life = present_value  # every other figure rests on it
    premium = asker.ask_of(life, "the premium", lambda it: it.premium(contract)) if has_premium else None
    npv = asker.ask_of(life, "the distribution of the NPV", lambda it: it.npv(contract))
    questions: dict[str, Callable[[Any], Answer]] = {
        "std": lambda it: it.std(),
        "quantile 0.5": lambda it: it.quantile(0.5),
        "quantile 0.95": lambda it: it.quantile(0.95),
        RESERVING_QUANTILE: lambda it: it.quantile(0.995),
        "tail_mean 0.995": lambda it: it.tail_mean(0.995),
    }
    spread = {
        label: asker.ask_of(npv, f"the NPV's {label}", question) for label, question in questions.items()
    }
    plot = asker.ask_of(npv, "the plot of the NPV", figures.npv)
    return Valuation(name, cover.terms, present_value, premium, plot, spread)

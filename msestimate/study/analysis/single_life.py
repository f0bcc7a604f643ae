"""The standard figures of one life under one fit, and what else the study asks of it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.life.life import Life
from msestimate.core.estimate import Estimate
from msestimate.inference.fit.base import Fit
from msestimate.report.findings import (
    RESERVING_QUANTILE,
    TABULATED_YEARS,
    Answer,
    Projection,
    Refusal,
    Result,
    Valuation,
)
from msestimate.report.html import figures
from msestimate.study.analysis.answers import Asker, answers
from msestimate.study.analysis.fit_exhibits import duration_asks, makeham_asks, rates_vary
from msestimate.study.file.plan import Cover, Person, Study

_POINTS = 41  # on a curve
_LONGEST = 100.0  # years on a plot of probabilities
_MOST_AGES = 8  # in the table of expectancies by age
_RESERVE_YEARS = (0, 1, 5, 10, 20)
_CLAIM_YEARS = (0, 0.25, 1, 2, 5)


def project(
    fit: Fit, name: str, life: Life | Refusal, study: Study, asker: Asker, advance: Callable[[], None]
) -> Projection:
    """`advance` is called as each contract is begun."""
    person = study.lives[name]
    start, model = person.start_for(fit), fit._description().model
    expectancy = asker.ask_of(life, "the life expectancy", lambda it: it.expectancy(horizon=person.horizon))
    times = _times(person.horizon, expectancy)
    latent = model.latent_states
    # A cohort has no rates of its own, and latent states have too many.
    alone = person.average is False and not latent
    profile = _with_durations({key: start[key] for key in start if key != "state"}, fit)
    varies = alone and rates_vary(fit)
    is_personal = varies and bool(fit.model.covariates or fit.model.groups or "time" in model.variables)
    usual = Projection(
        name=name,
        start=start if person.average is False else {**start, "average": person.average},
        horizon=person.horizon,
        rates=asker.ask("the rates", partial(fit.rates, **profile)) if varies else None,
        rate_curves={clock: _rate_curve(fit, profile, clock, asker) for clock in fit.observed if varies},
        expectancy=expectancy,
        expectancy_by_start={
            state: expectancy if state == start["state"] else _expectancy_from(state, fit, person, asker)
            for state in (fit.model.live_states if alone else ())
        },
        probabilities=asker.ask_of(life, "the state probabilities", partial(_probabilities, times, latent)),
        results=(
            *answers(fit, makeham_asks(fit, profile) if is_personal else (), asker),
            *answers(fit, duration_asks(fit, profile) if varies else (), asker),
            *answers(life, person.asks, asker),
        ),
        valuations=(),
        expectancy_by_age=(
            _expectancy_by_age(fit, person, asker)
            if alone and isinstance(expectancy, Estimate) and _is_first_of_its_kind(name, study, fit)
            else None
        ),
    )
    valuations = []
    for title, cover in study.contracts.items():
        advance()
        valuations.append(
            _value(life, title, cover, 0 if latent else times[-1], asker.about(f"contract {title}"))
        )
    return replace(usual, valuations=tuple(valuations))


def _with_durations(profile: dict[str, Any], fit: Fit) -> dict[str, Any]:
    """With a zero for each duration that is left out, as in a life."""
    given = {*profile, *profile["covariates"]}
    zeros = {name: 0 for name, clock in fit._clocks.items() if clock.is_duration and name not in given}
    return profile | {"clocks": zeros | profile.get("clocks", {})} if zeros else profile


def _is_first_of_its_kind(name: str, study: Study, fit: Fit) -> bool:
    """Lives that differ only in age would repeat one table by age."""
    single = {title: it for title, it in study.lives.items() if not it.is_many}
    kinds = {title: (it.start_for(fit) | {"age": None}, it.horizon) for title, it in single.items()}
    return name == next(title for title in kinds if kinds[title] == kinds[name])


def _expectancy_by_age(fit: Fit, person: Person, asker: Asker) -> Answer | None:
    """At round ages within the data. None if the rates do not depend on age."""
    if "age" not in fit.observed:
        return None
    start, (low, high) = person.start_for(fit), fit.observed["age"]
    low, high = max(low, start.get("duration", 0)), min(high, _LONGEST)
    choices = (range(math.ceil(low / step) * step, math.floor(high) + 1, step) for step in (1, 2, 5, 10, 20))
    ages = list(next(ages for ages in choices if len(ages) <= _MOST_AGES))
    if len(ages) < 2:
        return None
    start["age"] = ages
    return asker.unasked(lambda: fit.life(**start).expectancy(horizon=person.horizon))


def _probabilities(times: list[float], latent: bool, life: Life) -> Estimate:
    """Latent states count as one, which is being alive."""
    if not latent:
        return life.probabilities(times)
    alive = life.survival(times)
    values = np.stack([alive.values, 1 - alive.values], -1)
    coords: dict[str, list[Any]] = {"time": times, "state": ["alive", "dead"]}
    return Estimate(values, alive.ensemble, name="probabilities", coords=coords, notes=alive.notes)


def _expectancy_from(state: str, fit: Fit, person: Person, asker: Asker) -> Answer:
    start = {**person.start_for(fit), "state": state}
    return asker.ask(
        f"the life expectancy from state {state}",
        lambda: fit.life(**start).expectancy(horizon=person.horizon),
    )


def _rate_curve(fit: Fit, profile: dict[str, Any], clock: str, asker: Asker) -> Answer:
    low, high = fit.observed[clock]
    low = max(low, profile.get("duration", 0)) if clock == "age" else low  # no stay began before birth
    readings = np.linspace(low, high if math.isfinite(high) else max(_LONGEST, low + 10), _POINTS)
    arguments: dict[str, Any] = {**profile, clock: np.unique(readings).tolist()}
    if clock in fit._clocks:
        # A power of a duration has no value at zero.
        own = readings[readings > 0] if fit._clocks[clock].is_duration else readings
        arguments = {key: value for key, value in profile.items() if key != clock}
        arguments["covariates"] = {name: it for name, it in profile["covariates"].items() if name != clock}
        arguments["clocks"] = {**profile.get("clocks", {}), clock: np.unique(own).tolist()}
    return asker.ask(f"the rates by {clock}", partial(fit.rates, **arguments))


def _times(horizon: float | None, expectancy: Answer) -> list[float]:
    """Years up to the horizon, or else to a round number by which most lives have ended."""
    years = _LONGEST if isinstance(expectancy, Refusal) else min(3 * float(expectancy["total"]), _LONGEST)
    unit = 10.0 ** math.floor(math.log10(years)) if years > 0 else 1.0
    end = horizon or max(round(years / unit), 1) * unit
    grid = np.linspace(0, end, _POINTS).round(10).tolist()
    return sorted({*grid, *(year for year in TABULATED_YEARS if year <= end)})


def _value(life: Life | Refusal, name: str, cover: Cover, last_year: float, asker: Asker) -> Valuation:
    """Reserves are given unasked up to `last_year`: none if the states are latent."""
    contract, has_premium = cover.contract, bool(cover.contract.premium_states)
    present_value = asker.ask_of(life, "the present value", lambda it: it.present_value(contract))
    if isinstance(present_value, Refusal):
        life = present_value  # every other figure rests on it
    premium = asker.ask_of(life, "the premium", lambda it: it.premium(contract)) if has_premium else None
    others = [ask for ask in cover.asks if ask.question.quantity != "npv"]
    results = tuple(answers(life, others, asker, contract=contract))
    if (
        cover.usual_reserves
        and last_year
        and not isinstance(life, Refusal)
        and not isinstance(premium, Refusal)
    ):
        results += _reserves(life, contract, last_year, asker)
    if not cover.with_npv:
        return Valuation(name, cover.terms, present_value, premium, None, {}, results)
    npv = asker.ask_of(life, "the distribution of the NPV", lambda it: it.npv(contract))
    questions: dict[str, Callable[[Any], Answer]] = {
        "std": lambda it: it.std(),
        "quantile 0.5": lambda it: it.quantile(0.5),
        "quantile 0.95": lambda it: it.quantile(0.95),
        RESERVING_QUANTILE: lambda it: it.quantile(0.995),
        "tail_mean 0.995": lambda it: it.tail_value_at_risk(0.995),
    }
    npv_figures = {
        label: asker.ask_of(npv, f"the NPV's {label}", question) for label, question in questions.items()
    }
    plot = asker.ask_of(npv, "the plot of the NPV", figures.npv)
    for ask in (ask for ask in cover.asks if ask.question.quantity == "npv"):
        more = [one for one in ask.then if not one.default]
        results = (*answers(npv, more, asker, Result("npv", "", ask.question.title)), *results)
    return Valuation(name, cover.terms, present_value, premium, plot, npv_figures, results)


def _reserves(life: Life, contract: Contract, last_year: float, asker: Asker) -> tuple[Result, ...]:
    """At round years within the term, and before most lives have ended."""
    years = [year for year in _RESERVE_YEARS if year < min(contract.term or math.inf, last_year)]
    found = asker.unasked(partial(life.reserves, contract, at=years))
    results = (Result("reserves", "", "Reserves, by the state then", found, unasked=True),)
    if not any(one.intensities.durations for one in life._risk_classes):
        return results
    by_duration = asker.unasked(partial(life.reserves, contract, at=0, claim_duration=_CLAIM_YEARS))
    title = "Reserves at the start, by the years already spent in a claim"
    return (*results, Result("reserves", "by duration", title, by_duration, unasked=True))

"""What the fit of a mortality curve shows unasked: the curve against the data, and the states behind it.

It applies to any fit whose description has a `MortalityCurve`.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msestimate.inference.fit.base import Fit
from msestimate.inference.fit.description import MortalityCurve
from msestimate.plotting.fitted_and_observed import plot_mortality, plot_survival
from msestimate.plotting.svg import image_of
from msestimate.report.findings import Result
from msestimate.study.analysis.answers import TOP, Asker, answers
from msestimate.study.file import available_results
from msestimate.study.file.models import Model
from msestimate.study.file.python_arguments import Ask, called

_WHOLE_LIFE = (0.0, 100.0)  # the ages shown for given parameters
_ROUND_AGES = (20, 40, 65, 80, 90)
_HEALTH_AGES = (20, 40, 60, 80)
_POINTS = 101
_DRAWN_GROUPS = 6


def curve_results(model: Model, fit: Fit, asker: Asker) -> Iterator[Result]:
    """For each group: mortality and survival against the data, and both with the expectancy at round ages."""
    curve = fit._description().curve
    if curve is None:
        return
    first, last = fit.observed.get("age", _WHOLE_LIFE)
    grid = np.linspace(first, last, _POINTS).tolist()
    ages = [round(first, 2), *(age for age in _ROUND_AGES if first + 1 < age <= last)]
    crude = curve.crude_rates(model.data, model.options.get("size")) if model.sources else {}
    for number, (level, within, who) in enumerate(_groups(fit, curve)):
        if number < _DRAWN_GROUPS:
            survival = called(_ask("survival", ages=grid, from_age=first, **who), {}, fit)
            plots = {
                "Force of mortality": (plot_mortality, fit.rates(age=grid, **who)["alive -> dead"]),
                "Survival": (plot_survival, survival),
            }
            for title, (plot, fitted) in plots.items():
                yield _picture(within, title, image_of(partial(plot, fitted._plotted(), crude.get(level))))
        asks = [_ask("expectancy", ages=ages, **who), _ask("survival", ages=ages, from_age=ages[0], **who)]
        expectancy, survival = answers(fit, asks, asker, within)
        yield replace(expectancy, headline=number < _DRAWN_GROUPS, plain=True)
        yield replace(survival, title=f"{survival.title}, from age {ages[0]:g}", plain=True)


def health_distributions(fit: Fit) -> Iterator[Result]:
    """For each group, a plot of the survivors' states at a few ages."""
    curve = fit._description().curve
    if curve is None:
        return
    first, last = fit.observed.get("age", _WHOLE_LIFE)
    ages = [age for age in _HEALTH_AGES if first <= age <= last] or [round((first + last) / 2)]
    for _, within, who in _groups(fit, curve)[:_DRAWN_GROUPS]:
        image = image_of(called(_ask("health_distribution", age=ages, **who), {}, fit).plot)
        yield _picture(within, "The health distribution: the states of those alive at each age", image)


def _ask(name: str, **arguments: Any) -> Ask:
    return Ask(available_results.MORTALITY_CURVE.questions[name], arguments)


def _groups(fit: Fit, curve: MortalityCurve) -> list[tuple[str, Result, dict[str, Any]]]:
    """Each level, with what opens the names of its results and the arguments that pick it."""
    if not fit.model.groups:
        return [("", TOP, {})]
    (column,) = fit.model.groups
    return [
        (level, Result("", f"{column} {level}:", f"For {column} {level}"), {"covariates": {column: level}})
        for level in curve.levels
    ]


def _picture(within: Result, title: str, image: str) -> Result:
    return Result("", "", ": ".join(filter(None, (within.title, title))), image=image)

"""What an aging fit shows without being asked: its curve, which the data determine, and then the rest."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.mortality_data import read_mortality
from msestimate.plotting.fitted_and_observed import plot_mortality, plot_survival
from msestimate.plotting.svg import image_of
from msestimate.report.findings import Result
from msestimate.study.analysis.asking import TOP, Asker, answers
from msestimate.study.file import questions
from msestimate.study.file.calls import Ask
from msestimate.study.file.models import Model

_WHOLE_LIFE = (0.0, 100.0)  # the ages shown for given parameters
_ROUND_AGES = (20, 40, 65, 80, 90)
_HEALTH_AGES = (20, 40, 60, 80)
_POINTS = 101
_DRAWN_GROUPS = 6


def curve_facts(model: Model, fit: AgingFit, asker: Asker) -> Iterator[Result]:
    """For each group: mortality and survival against the data, and both with the expectancy at round ages."""
    first, last = fit.observed.get("age", _WHOLE_LIFE)
    grid = np.linspace(first, last, _POINTS).tolist()
    ages = [round(first, 2), *(age for age in _ROUND_AGES if first + 1 < age <= last)]
    crude = _crude(model)
    for number, (level, within, who) in enumerate(_groups(fit)):
        if number < _DRAWN_GROUPS:
            curves = {
                "Force of mortality": (plot_mortality, fit.rates(age=grid, **who)["alive -> dead"]),
                "Survival": (plot_survival, fit.survival(grid, from_age=first, **who)),
            }
            for title, (plot, curve) in curves.items():
                yield _picture(within, title, image_of(partial(plot, curve._plotted(), crude.get(level))))
        usual: dict[str, dict[str, Any]] = {
            "expectancy": {"ages": ages},
            "survival": {"ages": ages, "from_age": ages[0]},
        }
        asks = [Ask(questions.AGING_FIT.questions[name], given | who) for name, given in usual.items()]
        expectancy, survival = answers(fit, asks, asker, within)
        yield replace(expectancy, headline=number < _DRAWN_GROUPS, plain=True)
        yield replace(survival, title=f"{survival.title}, from age {ages[0]:g}", plain=True)


def aging_facts(model: Model, fit: AgingFit, asker: Asker) -> Iterator[Result]:
    first, last = fit.observed.get("age", _WHOLE_LIFE)
    ages = [age for age in _HEALTH_AGES if first <= age <= last] or [round((first + last) / 2)]
    for _, within, who in _groups(fit)[:_DRAWN_GROUPS]:
        image = image_of(fit.health_distribution(ages, **who).plot)
        yield _picture(within, "The health distribution: the states of those alive at each age", image)
    if fit._record.cells:
        yield Result("", "", "Deviance and dispersion", fit.dispersion())
    yield from answers(fit, model.asks, asker)


def _groups(fit: AgingFit) -> list[tuple[str, Result, dict[str, Any]]]:
    """Each level, with what opens the names of its results and the arguments that pick it."""
    column = fit.model.group
    if column is None:
        return [("", TOP, {})]
    return [
        (level, Result("", f"{column} {level}:", f"For {column} {level}"), {"covariates": {column: level}})
        for level in fit._record.levels
    ]


def _crude(model: Model) -> dict[str, pd.DataFrame]:
    if not model.sources:
        return {}
    groups = read_mortality(model.data, model.model.group, model.options.get("size")).groups
    columns = ("start", "end", "deaths", "exposure")
    return {
        level: pd.DataFrame({name: getattr(deaths.bands(), name) for name in columns})
        for level, deaths in groups.items()
    }


def _picture(within: Result, title: str, image: str) -> Result:
    return Result("", "", ": ".join(filter(None, (within.title, title))), image=image)

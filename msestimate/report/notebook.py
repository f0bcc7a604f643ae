"""Data, models, fits and results as HTML, for a notebook. The tables and the rounding are the report's."""

import math
from dataclasses import replace
from functools import singledispatch
from typing import Any

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.life.life import Life
from msestimate.core.estimate import Estimate, readable, source_of
from msestimate.inference.comparison.model_results import ModelResults
from msestimate.inference.fit.base import Fit
from msestimate.models.multistate.model import MultiState
from msestimate.observations.panel.panel import Panel
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures
from msestimate.observations.tables.lifetimes import Lifetimes
from msestimate.report import sentences, tables
from msestimate.report.templating import template

_MOST_ROWS = 60


@singledispatch
def html_of(thing: object) -> str:
    """The first line of its text is the title."""
    title, _, rest = repr(thing).partition("\n")
    return _card(title, text=rest)


@html_of.register
def _(life: Life) -> str:
    title, *notes = repr(life).splitlines()
    return _card(title, notes=notes)


@html_of.register
def _(results: ModelResults) -> str:
    rows = []
    for name, estimate in results.estimates.items():
        whose = name if math.isnan(weight := results.weights[name]) else f"{name} (weight {weight:.0%})"
        rows += [
            replace(it, label=": ".join(filter(None, (whose, it.label)))) for it in sentences.lines(estimate)
        ]
    if len(rows) > _MOST_ROWS or results._level != 0.95:
        return html_of.dispatch(object)(results)
    notes = [line.removeprefix("Note: ") for line in repr(results).splitlines() if line.startswith("Note: ")]
    return _card(f"{results.name} under each model", rows, notes=notes)


@html_of.register
def _(estimate: Estimate) -> str:
    rows, notes = sentences.lines(estimate), list(estimate.notes)
    if len(rows) > _MOST_ROWS:
        notes.insert(0, f"These are the first {_MOST_ROWS} of {len(rows):,} rows. `.summary()` has them all.")
    grid = tables.spread(estimate) if len(estimate.coords) > 1 and len(rows) <= _MOST_ROWS else None
    bands = "" if estimate.ensemble.certain or not grid else "95% intervals, "
    title = f"{estimate.name} ({bands}{source_of(estimate.ensemble)})"
    corner = "years" if next(iter(estimate.coords), "") == "time" else ""
    return _card(title, grid or rows[:_MOST_ROWS], notes=notes, corner=corner)


@html_of.register
def _(data: Panel | Exposures | Counts | Lifetimes) -> str:
    title = repr(data).splitlines()[0]
    parts = {"": tables.data_summary(data), "Observed moves": tables.moves(data)}
    return _card(title, captioned=parts, notes=data.notes)


@html_of.register
def _(model: MultiState) -> str:
    from msestimate.report.figures import diagram  # only a model needs matplotlib

    title, *rest = repr(model).splitlines()
    formulas = {"The formula of each log rate": model.formulas}
    return _card(title, captioned=formulas, image=diagram(model), notes=rest[len(model.transitions) :])


@html_of.register
def _(fit: Fit) -> str:
    coefficients = tables.coefficients(fit)
    if coefficients is None:  # the rates were given, and its text lists them
        return html_of.dispatch(object)(fit)
    facts = tables.fit_summary(fit)
    title = f"Fit by {facts.pop('method')}"
    return _card(title, facts, coefficients, notes=fit.notes, warnings=fit.warnings)


@html_of.register
def _(contract: Contract) -> str:
    terms = {name: _term(value) for name, value in contract._arguments().items()}
    return _card("Contract", terms, notes=[f"Then {scaling!r}" for scaling in contract._scalings])


def _term(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _term(item) for key, item in value.items()}
    if isinstance(value, Estimate):
        return f"{value.name}, by draw" + ("" if value.coords else f" (about {readable(float(value))})")
    return value


def _card(title: str, *parts: Any, captioned: dict[str, Any] | None = None, **more: Any) -> str:
    """A part is a dict of facts, a list of lines, a `Table` or a `Grid`."""
    every = [*(("", part) for part in parts), *(captioned or {}).items()]
    extras = {"notes": (), "warnings": (), "image": "", "text": "", "corner": ""} | more
    return template("notebook.html").render(title=title, parts=[it for it in every if it[1]], **extras)

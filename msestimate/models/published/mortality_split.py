"""Total mortality split between those with and without a disease, after Akat et al. (2018).

With prevalence π, the total is (1 − π)·healthy + π·sick. That holds for rates if π is the share of the time
lived, and for yearly probabilities if π is the share at the start of the year.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import exprel

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.inference.fit.base import Fit
from msestimate.models.multistate.specification import graph_of
from msestimate.models.published.banded_rates_fit import Account, Steps, TableFit, coverage
from msestimate.models.published.table_closure import Closing, close
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.table import Source
from msestimate.observations.published.age_tables import (
    Ages,
    Bands,
    Column,
    Where,
    filled,
    in_order,
    read_by_age,
    refuse_ages,
    shared_bands,
)

_ROUNDING = 1e-14
_HUGE_RATE = 5.0


def split_mortality(
    source: Source | Mapping[str, Sequence[Any]] | None = None,
    *,
    age: Ages = "age",
    mortality: Column | TableFit = "mortality",
    prevalence: Column = "prevalence",
    sick_mortality: Column | None = None,
    ratio: Column | None = None,
    excess: Column | None = None,
    incidence: Column | None = None,
    probabilities: bool = False,
    where: Where | None = None,
    states: Sequence[str] = ("healthy", "sick", "dead"),
    closing: Closing = "hold",
    reading: Reading | None = None,
) -> TableFit:
    """The mortality of the healthy and of the sick that add up to a total, as a fit with one draw.

    Each quantity is a column's name, one number for all ages, or a list. `source`, `age`, `where`,
    `closing` and `reading` are as in `life_table`.

    Parameters
    ----------
    mortality
        Of the whole population. It may also be a fit from `life_table`.
    prevalence
        The share of the living who are sick, from 0 to 1.
    sick_mortality, ratio, excess
        Exactly one of: the sick's mortality from all causes; that divided by the healthy's; or that less
        the healthy's.
    incidence
        Among the healthy. With it the fit has all three transitions; without it nobody falls sick.
    probabilities
        Whether these are one-year probabilities, and not rates a year. `incidence` is then the probability of
        being alive and sick a year on, and the healthy's mortality includes those who fall sick and die.
    states
        The names of the healthy, the sick and the dead.
    """
    ways = {"sick_mortality": sick_mortality, "ratio": ratio, "excess": excess}
    chosen = [name for name, given in ways.items() if given is not None]
    if len(chosen) != 1:
        raise ModelError("Give exactly one of `sick_mortality`, `ratio` and `excess`.")
    if isinstance(states, str) or len(states) != 3 or len(set(states)) != 3:
        raise ModelError(f"`states` must name the healthy, the sick and the dead, not {states!r}.")
    given = {"mortality": mortality, "prevalence": prevalence, **ways, "incidence": incidence}
    values, bands, notes = _read(
        source, where, age, {k: v for k, v in given.items() if v is not None}, reading
    )
    if probabilities and isinstance(mortality, Fit):
        values["mortality"] = -np.expm1(-values["mortality"])
    _check(values, bands, probabilities)
    healthy, sick = _split(values, chosen[0], bands)
    onset = values.get("incidence", np.zeros(len(sick)))
    rates = (
        _as_rates(onset, healthy, sick, bands) if probabilities else np.column_stack([onset, healthy, sick])
    )

    names = [f"{states[a]} -> {states[b]}" for a, b in ((0, 1), (0, 2), (1, 2))]
    first = int(incidence is None)
    graph, rates = graph_of(names[first:]), rates[:, first:, None]
    closure = close(graph, bands, rates, closing)
    caveats = [coverage(bands, closure), *["No incidence was given, so nobody falls sick."] * first]
    notes.append(f"The inputs were read as {'one-year probabilities' if probabilities else 'rates a year'}.")
    warning = f"Some rates are above {_HUGE_RATE:g} a year. If the inputs are per thousand, divide them."
    account = Account("Mortality split", notes, caveats, [warning] * bool((rates > _HUGE_RATE).any()))
    return TableFit(graph.transitions, Steps.closed(bands, rates, closure), account)._announced()


def _read(
    source: Source | Mapping[str, Sequence[Any]] | None,
    where: Where | None,
    age: Ages,
    given: dict[str, Any],
    reading: Reading | None,
) -> tuple[dict[str, Floats], Bands, list[str]]:
    """Each quantity on the age bands that they share."""
    columns = {name: column for name, column in given.items() if not isinstance(column, Fit)}
    sheet, ages = read_by_age(source, where, age, list(columns.values()), reading)
    (order, listed), values, own, notes = in_order(sheet, ages), {}, {}, list(sheet.notes)
    for name, column in given.items():
        if name in columns:
            values[name], own[name], left_out = filled(sheet.numbers(column, name)[order], listed, name)
            notes += left_out
        elif name == "mortality" and _is_life_table(column):
            values[name], own[name] = column.table().to_numpy()[:, 0], column._steps.bands
        else:
            raise ModelError("Only `mortality` may be a fit, and it must come from `life_table`.")
    bands, merged = shared_bands(own)
    return {name: values[name][own[name].containing(bands.starts)] for name in given}, bands, notes + merged


def _is_life_table(fit: Fit) -> bool:
    return type(fit) is TableFit and len(fit.model.transitions) == 1


def _check(values: Mapping[str, Floats], bands: Bands, probabilities: bool) -> None:
    for name, column in values.items():
        if name != "excess":
            refuse_ages(column < 0, bands, column, f"`{name}` cannot be negative.", "Check the column.")
        if name == "prevalence" or (probabilities and name != "ratio"):
            remedy = "If it is per cent or per thousand, divide it."
            refuse_ages(column > 1, bands, column, f"`{name}` is a share, from 0 to 1.", remedy)


def _split(values: Mapping[str, Floats], way: str, bands: Bands) -> tuple[Floats, Floats]:
    """The mortality of the healthy and of the sick. In each way, sick = factor·healthy + addition."""
    total, share = values["mortality"], values["prevalence"]
    factor, addition = (values[way], 0.0) if way == "ratio" else (float(way == "excess"), values[way])
    weight = 1 - share + share * factor
    rule = "Where everybody is sick, the total says nothing about the healthy."
    refuse_ages(weight == 0, bands, share, rule, "Leave out these ages, or give a positive `ratio`.")
    healthy = (total - share * addition) / weight
    sick = factor * healthy + addition
    refuse_ages(
        healthy < -_ROUNDING,
        bands,
        healthy,
        "The sick alone would have more deaths than the total, leaving the healthy a negative mortality.",
        f"Check that `prevalence` and `{way}` are for the same people as `mortality`, in the same units.",
    )
    refuse_ages(
        sick < -_ROUNDING, bands, sick, "The sick would have a negative mortality.", "Check `excess`."
    )
    return np.maximum(healthy, 0), np.maximum(sick, 0)


def _as_rates(p12: Floats, p13: Floats, p23: Floats, bands: Bands) -> Floats:
    """The rates that give these one-year probabilities exactly.

    With a = λ₁₂ + λ₁₃: P₁₁ = exp(−a), P₂₂ = exp(−λ₂₃) and P₁₂ = λ₁₂·(P₂₂ − P₁₁)/(a − λ₂₃).
    """
    remedy = "Leave out these ages, and choose what follows with `closing`."
    refuse_ages(p23 >= 1, bands, p23, "The sick's probability of death must be below 1.", remedy)
    refuse_ages(
        p12 + p13 >= 1, bands, p12 + p13, "The healthy's probability of leaving must be below 1.", remedy
    )
    leaving, sick = -np.log1p(-p12 - p13), -np.log1p(-p23)
    onset = p12 / ((1 - p23) * exprel(sick - leaving))
    refuse_ages(
        leaving - onset < -_ROUNDING,
        bands,
        leaving - onset,
        "Those who fall sick and die within the year would outnumber all deaths of the healthy, leaving "
        "them a negative death rate.",
        "Check that `incidence` describes the same population as `mortality`.",
    )
    return np.column_stack([onset, np.maximum(leaving - onset, 0), sick])

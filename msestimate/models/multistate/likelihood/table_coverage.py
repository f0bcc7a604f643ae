"""Refusing data that a model's standard tables do not cover, or that they say cannot happen."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.models.formula.variables import Values
from msestimate.models.multistate.design.model_tables import BACKGROUND, BASE, ModelTable
from msestimate.models.multistate.design.terms_by_transition import Structure
from msestimate.models.multistate.likelihood.observed_intervals import Segments
from msestimate.observations.files.columns import Covariate
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.published.table_rates import INSTANT


def check_segments(
    structure: Structure,
    fields: Mapping[str, Any],
    variables: Mapping[str, Covariate],
    where: RowNames,
    rows: Ints,
) -> None:
    """A table is needed wherever the subject may have been in the state that its transition leaves."""
    if not structure.tables:
        return
    segments, graph, state = Segments(**fields, values={}), structure.graph, structure.phases.state
    visitable = segments.visitable(structure.phases)
    for table in structure.tables:
        origin, destination = graph.pairs[graph.transitions.index(table.transition)]
        at_risk = np.asarray(visitable[:, state == origin].any(axis=1))
        first = _values(table, variables, at_risk)
        last = first | {clock: first[clock] + segments.length[at_risk] for clock in table.rates.clocks}
        table.rates.check_covers(first, last, where, rows[at_risk], table.transition)
        if _may_rule_out(structure, table):
            certain = ~visitable[:, state != origin].any(axis=1) & ~segments.arrival[
                :, state != destination
            ].any(axis=1)
            made = (segments.jumps & segments.closes_span & certain)[at_risk]
            rates = table.rates.at(last | {clock: last[clock] - INSTANT for clock in table.rates.clocks})
            _refuse_impossible(table, made & (rates == 0), where, rows[at_risk])


def check_cells(
    structure: Structure,
    transition: Ints,
    events: Floats,
    middles: Mapping[str, Covariate],
    lows: Mapping[str, Floats],
    where: RowNames,
    rows: Ints,
) -> None:
    """`transition` is by cell and entry, among the transitions between phases."""
    visible = np.array(list(structure.seen_as.values()))
    for table in structure.tables:
        own = (visible == table.transition)[transition].any(axis=1)
        if not own.any():
            continue
        middle, clocks = _values(table, middles, own), table.rates.clocks
        first = middle | {clock: lows[clock][own] for clock in clocks}
        widths = {clock: 2 * (middle[clock] - first[clock]) for clock in clocks}
        last = first | {clock: first[clock] + widths[clock] for clock in clocks}
        table.rates.check_covers(first, last, where, rows[own], table.transition)
        if _may_rule_out(structure, table) and transition.shape[1] == 1:
            impossible = (events[own] > 0) & (table.rates.averaged(first, widths) == 0)
            _refuse_impossible(table, impossible, where, rows[own])


def _values(table: ModelTable, variables: Mapping[str, Covariate], chosen: Flags) -> dict[str, Any]:
    values: Values = {name: variables[name] for name in table.rates.variables}
    return {
        name: own.values[chosen]
        if own.levels is None
        else np.array(own.levels)[own.values[chosen].astype(int)]
        for name, own in values.items()
    }


def _may_rule_out(structure: Structure, table: ModelTable) -> bool:
    return table.role == BASE and BACKGROUND not in structure.tables.of(table.transition)


def _refuse_impossible(table: ModelTable, bad: Flags, where: RowNames, rows: Ints) -> None:
    if bad.any():
        rule = f"The {table.name} has a rate of zero where the data have such a transition."
        raise where.error(rule, rows[bad], "Correct the table, or leave these rows out.")

"""Figures by state, however they are given: as a dict, a list or an `Estimate`."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arguments import by_name, named_states
from msestimate.core.arrays import Flags
from msestimate.core.errors import ModelError, counted, quoted
from msestimate.core.estimate import NUMBER, Estimate, by_column, paired
from msestimate.core.state_graph import Graph


class InOrder(dict[str, Any]):
    """A figure for each live state in the model's order, numbered from "1" until the model is known."""


def keyed(given: Any, argument: str) -> dict[str, Any] | None:
    """By the name of the state, or None if `given` has none of the forms."""
    if isinstance(given, InOrder):
        return InOrder(given)
    if isinstance(given, Estimate):
        if list(given.coords) != ["state"]:
            raise ModelError(
                f"As {argument}, an Estimate needs the one axis 'state', but {given.name!r} has "
                f"{quoted(given.coords)}. Pick from other axes with sel, or write {{state: estimate}}."
            )
        return {str(name): given._taken("state", place) for place, name in enumerate(given.coords["state"])}
    if isinstance(given, pd.Series) and not given.index.equals(pd.RangeIndex(len(given))):
        given = given.to_dict()
    if isinstance(given, Mapping):
        return by_name(given, argument)
    is_list = isinstance(given, Sequence) and not isinstance(given, str | bytes)
    if (is_list or (isinstance(given, np.ndarray | pd.Series) and given.ndim == 1)) and len(given):
        return InOrder({str(number): value for number, value in enumerate(given, start=1)})
    return None


def states_of(figures: Mapping[str, Any], key: str, argument: str, graph: Graph) -> Flags:
    """The states that one key of the figures stands for."""
    if not isinstance(figures, InOrder):
        return named_states(graph, key, argument)
    live = np.flatnonzero(graph.live)
    if len(figures) != len(live):
        raise ModelError(
            f"As a list, {argument} has an entry for each of the {counted(len(live), 'live state')}, not "
            f"{len(figures):,}. To leave states out, give {{state: amount}}."
        )
    return np.asarray(np.arange(len(graph.states)) == live[int(key) - 1])


def table_by_state(given: Any, graph: Graph, argument: str, *, complete: bool = False) -> Estimate:
    """By live state. With `complete` each must be named just once; else figures add up from zero."""
    figures = keyed(given, argument)
    if not figures:
        raise ModelError(f"{argument} has a number for each state, as {{'sick': 0.5}}, not {given!r}.")
    uncertain = [figure for figure in figures.values() if isinstance(figure, Estimate)]
    ensemble = reduce(paired, (figure.ensemble for figure in uncertain), NUMBER)
    table, named = np.zeros((len(graph.states), ensemble.columns)), np.zeros(len(graph.states), dtype=int)
    for name, figure in figures.items():
        states, values = (
            states_of(figures, name, argument, graph),
            by_column(figure, f"In {argument}, {name!r}"),
        )
        if (states & ~graph.live).any() and values.any():
            raise ModelError(
                "No years are lived in the absorbing state "
                f"{quoted(np.array(graph.states)[states & ~graph.live])}. Leave it out of {argument}."
            )
        table[states] += values
        named += states
    live = np.array(graph.states)[graph.live]
    if complete:
        _check_once(live, named[graph.live])
    notes = [note for figure in uncertain for note in figure.notes]
    return Estimate(
        table[graph.live].T, ensemble, name="by_state", coords={"state": live.tolist()}, notes=notes
    )


def _check_once(states: Any, named: Any) -> None:
    if (named == 0).any():
        raise ModelError(
            f"Every live state needs a weight, but there is none for {quoted(states[named == 0])}. Give 1 "
            "for full health, or 0 for a state that should not count."
        )
    if (named > 1).any():
        raise ModelError(f"There are two weights for {quoted(states[named > 1])}. Name each state once.")

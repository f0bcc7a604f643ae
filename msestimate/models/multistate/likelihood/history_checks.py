"""Checking a panel's histories against a graph, before any fitting."""

import numpy as np

from msestimate.core.arrays import Flags, Ints, opens_run
from msestimate.core.errors import DataError, choices, quoted
from msestimate.core.state_graph import Graph
from msestimate.models.multistate.design.phases_and_misclassification import OBSERVED, Hidden
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.panel.follow_up import all_steps
from msestimate.observations.panel.panel import Panel
from msestimate.observations.panel.sorted_rows import ENTRY, JUMPED, KEPT, SNAPSHOT, Records
from msestimate.observations.panel.state_codes import Coding


def state_sets(coding: Coding, graph: Graph) -> Flags:
    """By code and state, whether the code can stand for the state."""
    return np.array([[state in coding.states_of(code) for state in graph.states] for code in coding.codes])


def doubtful_rows(panel: Panel, hidden: Hidden) -> Flags:
    """By row of the user's table, whether its state may be recorded wrongly.

    Censored rows, exact rows and rows marked certain show the true state.
    """
    records, misclassifiable = panel._records.with_states(), np.zeros(len(panel._table.frame), dtype=bool)
    if hidden.errors:
        named = np.array([code not in panel._coding.censored for code in panel._coding.codes])
        first = opens_run(records.subject)
        seen = np.where(first, hidden.first_state != OBSERVED, records.kind == SNAPSHOT)
        misclassifiable[records.row] = named[records.code] & seen & ~panel._certain_rows()[records.row]
    return misclassifiable


def true_sets(records: Records, sets: Flags, misclassifiable: Flags, hidden: Hidden) -> Flags:
    """By record and visible state, whether it can be the true one. `sets` are by code."""
    own = sets[records.code]
    return np.where(misclassifiable[records.row, None], own @ hidden.can_give, own) if hidden.errors else own


def check_histories(panel: Panel, hidden: Hidden) -> None:
    """Refuse states that the model lacks, and transitions that it cannot make."""
    graph = hidden.graph
    earlier, later, coding, where = all_steps(panel)
    _check_states(panel._records.with_states(), coding, graph, where, panel._table.encoding_hint)
    sets = state_sets(coding, graph)
    pairs = np.column_stack([earlier.row, later.row])

    def refuse(bad: Flags, rule: str, remedy: str) -> None:
        steps = np.flatnonzero(bad)
        if len(steps):
            changes = [(coding.codes[earlier.code[i]], coding.codes[later.code[i]]) for i in steps]
            raise where.error(rule, pairs[steps], remedy, lambda n: "{!r} then {!r}".format(*changes[n]))

    refuse(
        (later.kind == JUMPED) & (sets[earlier.code] & sets[later.code]).any(axis=1),
        "An exact row must say whether the state changed, but a censoring code leaves that open.",
        "Give the state itself, or pass `exact` as a column that is false on these rows.",
    )
    misclassifiable = doubtful_rows(panel, hidden)
    before, allowed = (true_sets(records, sets, misclassifiable, hidden) for records in (earlier, later))
    if isinstance(hidden.first_state, dict):
        first = opens_run(earlier.subject) & misclassifiable[earlier.row]
        before[first] &= np.array([hidden.first_state.get(state, 0) > 0 for state in graph.states])
        refuse(
            before.sum(axis=1) == 0,
            "`first_state` gives no probability to any state that a subject's first row allows.",
            "Give those states a share, or mark the rows as certain.",
        )
    impossible = _impossible(earlier, later, before, allowed, graph)
    refuse(
        impossible & ~(sets @ graph.live)[earlier.code],
        "Nobody can leave an absorbing state.",
        "Correct or remove these rows, or add a transition out of that state.",
    )
    refuse(
        impossible & (later.kind == SNAPSHOT),
        "The model has no way from a subject's earlier states to the later one.",
        "Correct these rows, or add a transition that allows the change of state.",
    )
    refuse(
        impossible,
        "The model has no transition that could give the later state at that exact time.",
        "Correct these rows, add the transition, or mark the later row as not exact.",
    )


def _check_states(records: Records, coding: Coding, graph: Graph, where: RowNames, hint: str) -> None:
    unknown = [i for i, code in enumerate(coding.codes) if code not in (*graph.states, *coding.censored)]
    rows = np.flatnonzero(np.isin(records.code, unknown))
    if len(rows):
        names = [coding.codes[code] for code in np.unique(records.code[rows])]
        raise where.error(
            f"Every state in the data must be in the model, but it lacks {quoted(names)}.",
            records.row[rows],
            f"Add transitions, or use `labels` or `censored`. {choices(names[0], graph.states)}{hint}",
            lambda n: repr(coding.codes[records.code[rows[n]]]),
        )
    options = [("censored", state) for states in coding.censored.values() for state in states]
    options += [("exact_entry", state) for state in coding.exact_entry if state not in coding.censored]
    for argument, state in options:
        if state not in graph.states:
            raise DataError(
                f"`{argument}` names {state!r}, which the model lacks. {choices(state, graph.states)}"
            )
    for code in coding.censored:
        if code in graph.states and code not in coding.censored[code]:
            raise DataError(f"{code!r} is both a state of the model and a censoring code. Rename the code.")


def _impossible(earlier: Records, later: Records, before: Flags, allowed: Flags, graph: Graph) -> Flags:
    """Mark the steps that no path can take. An uncertain row narrows down what may follow it."""
    linked = ~opens_run(later.subject) & (before.sum(axis=1) > 1)
    after, steps = np.zeros_like(before), np.arange(len(later))
    while len(steps):
        instant = later.time[steps] == earlier.time[steps]
        after[steps] = _successors(before[steps], later.kind[steps], instant, graph) & allowed[steps]
        steps = steps[after[steps].any(axis=1) & (steps + 1 < len(later))] + 1
        steps = steps[linked[steps] & (before[steps] != after[steps - 1]).any(axis=1)]
        before[steps] = after[steps - 1]
    return np.asarray(~after.any(axis=1))


def _successors(states: Flags, kind: Ints, instant: Flags, graph: Graph) -> Flags:
    stays = instant | np.isin(kind, (KEPT, JUMPED))
    reached = np.where(stays[:, None], states, states @ graph.reachable)
    return np.where(np.isin(kind, (ENTRY, JUMPED))[:, None], reached @ graph.adjacent, reached)

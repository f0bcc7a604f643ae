"""How the reserve for a table of policies changes with each assumption, while its premiums stay as priced."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from msestimate.actuarial.portfolio.basis import Basis
from msestimate.actuarial.portfolio.model_points import Valuer, group_total
from msestimate.actuarial.portfolio.policy_features import groups_of, units_of
from msestimate.actuarial.portfolio.policy_values import changes
from msestimate.core.arguments import marked_states
from msestimate.core.arrays import Floats
from msestimate.markov.interpolation.kriging import Effort

_LAPSES = ("laps", "surrender", "withdraw", "cancel")  # how the name of a state of lapse begins
_POINTS = 20  # for a group that holds all of the value


def transitions_by_assumption(valuer: Valuer, lapse: Sequence[str] | None) -> dict[str, list[str]]:
    """Those of incidence, termination, mortality and lapse. An assumption that has none is left out."""
    basis, firsts = valuer.basis, valuer.frame.drop_duplicates("product").to_dict("records")
    graph = basis.life(firsts[0])._graph
    claim = np.isin(graph.states, [state for one in firsts for state in basis.claim_states(one)])
    lapsed = np.array([state.lower().startswith(_LAPSES) for state in graph.states])
    lapsed = lapsed if lapse is None else marked_states(graph, lapse, "`lapse`")
    paid = np.zeros(len(graph.pairs), dtype=bool)
    for benefits in map(basis.benefits, firsts):
        paid[benefits.intensities.phases.visible_transition[benefits.paid_transitions]] = True
    active, end = ~claim[graph.origin], graph.destination
    begins = active & ~lapsed[end] & (claim[end] | paid & graph.live[end])
    marked = {
        "incidence": begins,
        "termination": ~active & ~claim[end] & ~lapsed[end],
        "mortality": active & ~begins & ~graph.live[end] & ~lapsed[end],
        "lapse": lapsed[end],
    }
    return {name: np.array(graph.transitions)[own].tolist() for name, own in marked.items() if own.any()}


def alterations_of(
    transitions: dict[str, list[str]], change: float, interest: float
) -> dict[str, Callable[[Basis], Basis]]:
    """Each assumption raised and then lowered, by its label."""
    found: dict[str, Callable[[Basis], Basis]] = {}
    for name, own in transitions.items():
        for step in (change, -change):
            found[f"{name} {100 * step:+g}%"] = partial(Basis.scaled, scale=dict.fromkeys(own, 1 + step))
    for step in (interest, -interest):
        found[f"interest {100 * step:+g}%"] = partial(Basis.with_interest_moved, step=step)
    return found


def changes_in_reserve(
    valuer: Valuer, alterations: Sequence[Callable[[Basis], Basis]], scales: Floats
) -> Floats:
    """In the central column. `scales` are the sizes of each row's outgo, and of 1 a year in its premiums."""
    frame = valuer.frame
    amounts = frame["count"].to_numpy()[:, None] * np.column_stack(
        [units_of(frame), -frame["premium"] * frame["paying"]]
    )
    sizes, found = np.abs(amounts * scales).sum(axis=1), np.zeros(len(alterations))
    for group in groups_of(valuer.basis, frame, by_state=True, by_premium=False):
        effort = Effort.fixed(_POINTS * math.sqrt(sizes[group.rows].sum() / sizes.sum()), 5)
        total = group_total(
            valuer, group, partial(changes, alterations), scales, amounts, effort, in_all=False
        )
        found += total.reshape(2, -1).sum(axis=0)
    return found

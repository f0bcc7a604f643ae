"""Which transitions have a coefficient in common."""

from collections.abc import Mapping, Sequence
from typing import Any

from msestimate.errors import ModelError, choices, quoted
from msestimate.models.formula import INTERCEPT, Term, parse_formula, term_name
from msestimate.observations.names import transition_name

TermKey = frozenset[str]  # a:b is b:a
Groups = dict[tuple[TermKey, str], tuple[str, ...]]  # by term and transition: all that share it


def key_of(term: Term) -> TermKey:
    return frozenset(factor.name for factor in term)


def shared_groups(terms: Mapping[str, Sequence[Term]], shared: Any, shared_rates: Any) -> Groups:
    """Every term of every transition, with the transitions that share its coefficients."""
    keys = {transition: [key_of(term) for term in listed] for transition, listed in terms.items()}
    groups: Groups = {(key, transition): (transition,) for transition in keys for key in keys[transition]}

    def join(key: TermKey, members: Sequence[str]) -> None:
        joined = {transition for member in members for transition in groups[key, member]}
        groups.update({(key, member): tuple(t for t in terms if t in joined) for member in joined})

    if shared is not None and not isinstance(shared, Mapping):
        raise ModelError("`shared` must be a dict such as {'age': 'all'} or {'age': ['a -> c', 'b -> c']}.")
    for name, given in (shared or {}).items():
        key = _find_term(name, terms)
        holders = [transition for transition in keys if key in keys[transition]]
        for members in _listed(given, holders, f"`shared` for {name!r}"):
            join(key, members)
    for members in _listed(shared_rates, list(terms), "`shared_rates`") if shared_rates else []:
        if any(set(keys[member]) != set(keys[members[0]]) for member in members):
            raise ModelError(f"{quoted(members)} can share a rate only if they have the same formula.")
        for key in keys[members[0]]:
            join(key, members)
    return groups


def _find_term(name: object, terms: Mapping[str, Sequence[Term]]) -> TermKey:
    names = {key_of(term): term_name(term) for listed in terms.values() for term in listed}
    parsed = ((),) if name in (INTERCEPT, "1") else parse_formula(f"0 + {name}")
    if len(parsed) != 1 or key_of(parsed[0]) not in names:
        raise ModelError(
            f"`shared` names {name!r}, which is no term of a formula. {choices(name, names.values())}"
        )
    return key_of(parsed[0])


def _listed(given: Any, valid: Sequence[str], what: str) -> list[list[str]]:
    """Groups of transitions, from "all", one list, or a list of lists."""
    given = valid if given == "all" else given
    if not isinstance(given, list | tuple):
        raise ModelError(f"{what} must be 'all', a list of transitions, or a list of such lists.")
    nested = given and all(isinstance(group, list | tuple) for group in given)
    groups = [list(map(transition_name, group)) for group in (given if nested else [given])]
    for group in groups:
        for name in group:
            if name not in valid:
                raise ModelError(f"{what} cannot include {name!r}. {choices(name, valid)}")
    if all(len(set(group)) < 2 for group in groups) or not all(groups):
        raise ModelError(f"{what} needs at least two transitions in a group.")
    return groups

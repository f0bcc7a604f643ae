"""Coefficients that transitions share, from the arguments `shared` and `shared_rates`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from msestimate.core.errors import ModelError, choices, quoted
from msestimate.core.state_names import transition_name
from msestimate.models.formula.compound_terms import expanded
from msestimate.models.formula.group_terms import GroupTerm, split_formula
from msestimate.models.formula.terms import INTERCEPT, MAKEHAM, Term

TermKey = frozenset[str]  # a:b is b:a
Sharing = dict[tuple[TermKey, str], tuple[str, ...]]  # by term and transition: all that share it
MAKEHAM_KEY = frozenset({"makeham()"})


@dataclass(frozen=True)
class Shareable:
    """An ordinary term, a group term or Makeham's constant."""

    key: TermKey
    name: str
    source: str  # spelt so that `shared` can hold it


def key_of(term: Term | GroupTerm) -> TermKey:
    return frozenset([term.name] if isinstance(term, GroupTerm) else (factor.name for factor in term))


def shared_groups(terms: Mapping[str, Sequence[Shareable]], shared: Any, shared_rates: Any) -> Sharing:
    """Every term of every transition, with the transitions that share its coefficients."""
    keys = {transition: [term.key for term in listed] for transition, listed in terms.items()}
    groups: Sharing = {(key, transition): (transition,) for transition in keys for key in keys[transition]}

    def join(key: TermKey, members: Sequence[str]) -> None:
        joined = {transition for member in members for transition in groups[key, member]}
        groups.update({(key, member): tuple(t for t in terms if t in joined) for member in joined})

    if shared is not None and not isinstance(shared, Mapping):
        raise ModelError("`shared` must be a dict such as {'age': 'all'} or {'age': ['a -> c', 'b -> c']}.")
    for name, given in (shared or {}).items():
        named = _find_term(name, terms)
        holders = [transition for transition in keys if set(named) <= set(keys[transition])]
        for members, key in product(listed_groups(given, holders, f"`shared` for {name!r}"), named):
            join(key, members)
    for members in listed_groups(shared_rates, list(terms), "`shared_rates`") if shared_rates else []:
        if any(set(keys[member]) != set(keys[members[0]]) for member in members):
            raise ModelError(f"{quoted(members)} can share a rate only if they have the same formula.")
        for key in keys[members[0]]:
            join(key, members)
    return groups


def _find_term(name: object, terms: Mapping[str, Sequence[Shareable]]) -> list[TermKey]:
    """The key of the term of that name, or the keys of its parts if it is compound."""
    names = {term.key: term.name for listed in terms.values() for term in listed}
    if name == MAKEHAM and MAKEHAM_KEY in names:
        return [MAKEHAM_KEY]
    if isinstance(name, str) and name.lstrip().startswith("("):
        ordinary, grouped = split_formula(name)
        ordinary = tuple(term for term in ordinary if term)
    else:
        ordinary, grouped = ((),) if name in (INTERCEPT, "1") else split_formula(f"0 + {name}")[0], ()
    keys = [*map(key_of, expanded(ordinary)), *map(key_of, grouped)]
    if len(ordinary) + len(grouped) != 1 or not set(keys) <= set(names):
        raise ModelError(
            f"`shared` names {name!r}, which is no term of a formula. {choices(name, names.values())}"
        )
    return keys


def listed_groups(given: Any, valid: Sequence[str], what: str) -> list[list[str]]:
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

"""What a multi-state model assumes before it has seen data: its graph, its terms and what they share."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from msestimate.core.errors import ModelError, choices
from msestimate.models.formula.group_terms import grouping_name, split_formula
from msestimate.models.formula.shared_coefficients import (
    MAKEHAM_KEY,
    Shareable,
    Sharing,
    key_of,
    shared_groups,
)
from msestimate.models.formula.terms import MAKEHAM, Term, term_name, without_makeham
from msestimate.models.multistate.design.phases_and_misclassification import Hidden


class Structure:
    """`graph` and `formulas` are as the user wrote them. The rest goes by the transitions between phases."""

    def __init__(
        self, hidden: Hidden, formulas: Sequence[str], shared: Any, shared_rates: Any, correlated: Any = None
    ) -> None:
        self.hidden, self.graph, self.phases = hidden, hidden.graph, hidden.expanded()
        graph = self.graph
        self.formulas = dict(zip(graph.transitions, formulas, strict=True))
        pairs = zip(self.phases.hidden.transitions, self.phases.visible_transition.tolist(), strict=True)
        # By transition between phases: its visible transition, or its own name if it has none.
        self.seen_as = {name: graph.transitions[t] if t >= 0 else name for name, t in pairs}
        self.terms: dict[str, tuple[Term, ...]] = {}
        self.makeham: dict[str, Term] = {}  # by transition that has a constant: the Gompertz slope's term
        self.group_terms = {}
        for name, visible in self.seen_as.items():
            text = self.formulas.get(visible, "~ 1")
            terms, self.group_terms[name] = split_formula(text)
            self.terms[name], slope = without_makeham(terms, text)
            if slope:
                self.makeham[name] = slope
        self._shareable = {
            seen: self._list_shareable(name) for name, seen in self.seen_as.items() if seen in self.formulas
        }
        self._shared = shared_groups(self._shareable, shared, shared_rates)
        self.sharing = self._sharing_by_phase()
        factors = (factor for name in self.terms for term in self._all_terms(name) for factor in term)
        self.factors = tuple(dict.fromkeys(factors))
        self.variables = tuple(dict.fromkeys(name for factor in self.factors for name in factor.variables))
        self.groupings = tuple(
            dict.fromkeys(g.grouping for terms in self.group_terms.values() for g in terms)
        )
        self.group_columns = tuple(dict.fromkeys(column for g in self.groupings for column in g))
        self.correlated = self._read_correlated(correlated)
        self.absorbing = tuple(
            state for state, live in zip(graph.states, graph.live, strict=True) if not live
        )

    @property
    def pooled_terms(self) -> list[str]:
        """The terms whose standard deviation is estimated, which make the model hierarchical."""
        groups = [term.name for terms in self.group_terms.values() for term in terms]
        return list(dict.fromkeys([*groups, *(f.name for f in self.factors if f.basis == "s")]))

    def variables_of(self, transition: str) -> set[str]:
        return {name for term in self._all_terms(transition) for factor in term for name in factor.variables}

    def group_columns_of(self, transition: str) -> set[str]:
        return {column for term in self.group_terms[transition] for column in term.grouping}

    def shared(self) -> list[tuple[Shareable, tuple[str, ...]]]:
        """Each term that is shared, with the transitions that share it."""
        pairs = ((term, name) for name, terms in self._shareable.items() for term in terms)
        groups = ((term, name, self._shared[term.key, name]) for term, name in pairs)
        return [(term, group) for term, name, group in groups if len(group) > 1 and name == group[0]]

    def only_as_levels(self, variable: str) -> bool:
        """Whether every use of a variable is inside `C`."""
        return all(factor.basis == "C" for factor in self.factors if variable in factor.variables)

    def arguments(self) -> dict[str, Any]:
        """The arguments of a `MultiState` with this structure, as plain JSON."""
        shared: dict[str, list[list[str]]] = {}
        for term, group in self.shared():
            shared.setdefault(term.source, []).append(list(group))
        return {
            "transitions": self.formulas,
            "shared": shared,
            "correlated": list(self.correlated),
            **self.hidden.arguments(),
        }

    def owner(self, transitions: Sequence[str]) -> str:
        """Transitions as a label names them. All the phases of one together have its visible name."""
        every = Counter(self.seen_as.values())
        given = Counter(self.seen_as[name] for name in transitions)
        names = (
            self.seen_as[t] if given[self.seen_as[t]] == every[self.seen_as[t]] else t for t in transitions
        )
        return ", ".join(dict.fromkeys(names))

    def _sharing_by_phase(self) -> Sharing:
        """Each phase has its own level for each exit, and shares every other term with the other phases."""
        sharing: Sharing = {}
        for name, seen in self.seen_as.items():
            phased = name.split(" -> ")[0] not in self.graph.states
            if phased and () not in self.terms[name]:
                raise ModelError(f"{seen!r} leaves a state with phases, so its formula needs an intercept.")
            for term in self._list_shareable(name):
                group = self._shared.get((term.key, seen), (seen,))
                own = phased and term.key in (frozenset(), MAKEHAM_KEY)
                if own and len(group) > 1:
                    raise ModelError(
                        f"{seen!r} has a level for each phase, so it cannot share its {term.name}."
                    )
                sharing[term.key, name] = (
                    (name,) if own else tuple(t for t, s in self.seen_as.items() if s in group)
                )
        return sharing

    def _all_terms(self, transition: str) -> list[Term]:
        return [*self.terms[transition], *(t for group in self.group_terms[transition] for t in group.terms)]

    def _list_shareable(self, transition: str) -> list[Shareable]:
        listed = [
            Shareable(key_of(term), term_name(term), ":".join(f.source for f in term) or term_name(term))
            for term in self.terms[transition]
        ]
        listed += [Shareable(key_of(term), term.name, term.source) for term in self.group_terms[transition]]
        return listed + [Shareable(MAKEHAM_KEY, MAKEHAM, MAKEHAM)] * (transition in self.makeham)

    def _read_correlated(self, given: Any) -> tuple[str, ...]:
        names = [grouping_name(grouping) for grouping in self.groupings]
        if given and not names:
            raise ModelError("`correlated` needs a group term, such as (1 | county). Add one, or remove it.")
        listed = names if given is True else [given] if isinstance(given, str) else given or []
        if not isinstance(listed, list | tuple):
            raise ModelError("`correlated` must be true, or a list of groups such as ['county'].")
        for name in listed:
            if name not in names:
                raise ModelError(f"`correlated` names {name!r}, which is no group. {choices(name, names)}")
        return tuple(name for name in names if name in listed)

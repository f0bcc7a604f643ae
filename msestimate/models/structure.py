"""What a multi-state model assumes before it has seen data: its graph, its terms and what they share."""

from collections.abc import Sequence
from typing import Any

from msestimate.markov.graph import Graph
from msestimate.models.formula import Term, parse_formula, term_name
from msestimate.models.sharing import key_of, shared_groups


class Structure:
    def __init__(self, graph: Graph, formulas: Sequence[str], shared: Any, shared_rates: Any) -> None:
        self.graph = graph
        self.formulas = dict(zip(graph.transitions, formulas, strict=True))
        self.terms = {name: parse_formula(text) for name, text in self.formulas.items()}
        self.groups = shared_groups(self.terms, shared, shared_rates)
        factors = (factor for terms in self.terms.values() for term in terms for factor in term)
        self.factors = tuple(dict.fromkeys(factors))
        self.variables = tuple(dict.fromkeys(name for factor in self.factors for name in factor.variables))
        self.absorbing = tuple(
            state for state, live in zip(graph.states, graph.live, strict=True) if not live
        )

    def shared(self) -> list[tuple[Term, tuple[str, ...]]]:
        """Each term that is shared, with the transitions that share it."""
        pairs = ((term, name) for name, terms in self.terms.items() for term in terms)
        groups = ((term, name, self.groups[key_of(term), name]) for term, name in pairs)
        return [(term, group) for term, name, group in groups if len(group) > 1 and name == group[0]]

    def only_as_levels(self, variable: str) -> bool:
        """Whether every use of a variable is inside `C`."""
        return all(factor.basis == "C" for factor in self.factors if variable in factor.variables)

    def arguments(self) -> dict[str, Any]:
        """The arguments of a `MultiState` with this structure, as plain JSON."""
        shared: dict[str, list[list[str]]] = {}
        for term, group in self.shared():
            name = ":".join(factor.source for factor in term) or term_name(term)
            shared.setdefault(name, []).append(list(group))
        return {"transitions": self.formulas, "shared": shared}

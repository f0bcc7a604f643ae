"""What a multi-state model assumes before it has seen data: its graph, its terms and what they share."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np

from msestimate.core.arrays import Flags
from msestimate.core.clocks import CLOCKS, Clock
from msestimate.core.errors import ModelError, choices
from msestimate.models.formula.clock_terms import ClockTerms
from msestimate.models.formula.compound_terms import expanded
from msestimate.models.formula.group_terms import grouping_name, split_formula
from msestimate.models.formula.shared_coefficients import (
    MAKEHAM_KEY,
    Shareable,
    Sharing,
    key_of,
    shared_groups,
)
from msestimate.models.formula.terms import (
    MAKEHAM,
    Term,
    has_no_terms,
    subtracted_names,
    term_name,
    without_makeham,
)
from msestimate.models.multistate.design.model_clocks import check_runs, inherited, timed_states
from msestimate.models.multistate.design.model_tables import BASE, ModelTable, ModelTables
from msestimate.models.multistate.design.phases_and_misclassification import Hidden

AUTO, MIDPOINT, AVERAGE = "auto", "midpoint", "average"  # the rate of a cell of exposures


class Structure:
    """`graph` and `formulas` are as the user wrote them. The rest goes by the transitions between phases."""

    def __init__(
        self,
        hidden: Hidden,
        formulas: Sequence[str],
        shared: Any,
        shared_rates: Any,
        correlated: Any = None,
        clocks: Mapping[str, Clock] | None = None,
        tables: ModelTables | None = None,
        cell_rates: str = AUTO,
    ) -> None:
        if cell_rates not in (AUTO, MIDPOINT, AVERAGE):
            raise ModelError(f"`cell_rates` is {AUTO!r}, {MIDPOINT!r} or {AVERAGE!r}, not {cell_rates!r}.")
        self.cell_rates = cell_rates
        self.tables = tables or ModelTables()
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
            as_given = has_no_terms(text) and BASE in self.tables.of(visible)
            terms, self.group_terms[name] = ((), ()) if as_given else split_formula(text)
            self.terms[name], slope = without_makeham(expanded(terms), text)
            if slope:
                self.makeham[name] = slope
        self._shareable = {
            seen: self._list_shareable(name) for name, seen in self.seen_as.items() if seen in self.formulas
        }
        self._shared = shared_groups(self._shareable, shared, shared_rates)
        self.sharing = self._sharing_by_phase()
        factors = (factor for name in self.terms for term in self._all_terms(name) for factor in term)
        self._written = tuple(dict.fromkeys(factors))
        written = (name for factor in self._written for name in factor.variables)
        self.variables = tuple(dict.fromkeys([*written, *self.tables.variables]))
        self.walks = tuple(
            dict.fromkeys(str(f.bare) for f in self._written if f.basis == "rw")
        )  # their clocks
        self.groupings = tuple(
            dict.fromkeys(g.grouping for terms in self.group_terms.values() for g in terms)
        )
        self.group_columns = tuple(dict.fromkeys(column for g in self.groupings for column in g))
        self.correlated = self._read_correlated(correlated)
        self.absorbing = tuple(
            state for state, live in zip(graph.states, graph.live, strict=True) if not live
        )
        running = (*CLOCKS, *self.walks, *self.tables.implied_clocks)  # unless declared otherwise
        self._set_clocks({name: Clock(name) for name in running} | dict(clocks or {}))
        for name in (name for name in self.walks if name == "age" or self.clocks[name].is_duration):
            raise ModelError(
                f"A random walk runs over calendar years, as in rw(year). For {name!r}, use s({name})."
            )
        for name in self.clocks.keys() & self.group_columns:
            raise ModelError(f"The clock `{name}` cannot be a group. Use s({name}).")

    def _set_clocks(self, clocks: dict[str, Clock]) -> None:
        self.clocks = clocks  # age, time and all that are declared, whether or not a formula uses them
        self.used_clocks = tuple(name for name in clocks if name in self.variables)
        self.covariates = tuple(name for name in self.variables if name not in clocks)
        self.tables = self.tables.with_clocks(clocks)
        self.clock_terms = ClockTerms(self._written, clocks)
        self.factors = self.clock_terms.factors
        self._check_subtractions()
        self.timed: dict[str, Flags] = {}  # by duration that is used: the states in which its reading matters
        self.restarts = np.zeros(len(self.graph.pairs), dtype=bool)  # the transitions that restart such a one
        for clock in (clocks[name] for name in self.used_clocks if clocks[name].is_duration):
            if self.hidden:
                raise ModelError(
                    f"The duration {clock.name!r} needs to know when each state was entered, which `phases` "
                    "and `misclassified` leave hidden. Use the duration or those, not both."
                )
            uses = np.array([clock.name in self.variables_of(name) for name in self.graph.transitions])
            check_runs(clock, self.graph, uses)
            self.timed[clock.name] = timed_states(clock, self.graph, uses)
            self.restarts |= clock.restarts_on(self.graph) & self.timed[clock.name][self.graph.destination]

    def _check_subtractions(self) -> None:
        for name, visible in self.seen_as.items():
            text = self.formulas.get(visible, "")
            for clock in subtracted_names(text) & self.clocks.keys() - {*CLOCKS, *self.variables_of(name)}:
                raise ModelError(
                    f"In {text!r}, the minus sign takes the term {clock!r} out of the formula. For a "
                    f"difference, write I(age - {clock})."
                )

    def inheriting(self, declared: Iterable[Clock]) -> "Structure":
        """This structure with the clocks that its sources of data declare."""
        usable = (c for c in declared if c.name in self.variables or c.name not in self.group_columns)
        clocks = inherited(self.clocks, usable, self.graph)
        if clocks == self.clocks:
            return self
        other = copy(self)
        other._set_clocks(clocks)
        return other

    @property
    def declared_clocks(self) -> dict[str, Any]:
        """The argument `clocks=`."""
        return {name: clock.plain() for name, clock in self.clocks.items() if name not in CLOCKS}

    def smooth_clocks_of(self, transition: str) -> set[str]:
        """The clocks with which a rate changes gradually."""
        factors = (factor for term in self._all_terms(transition) for factor in term)
        return {name for factor in factors for name in self.clock_terms.smooth_in(factor)}

    @property
    def pooled_terms(self) -> list[str]:
        """The terms whose standard deviation is estimated, which make the model hierarchical."""
        groups = [term.name for terms in self.group_terms.values() for term in terms]
        return list(dict.fromkeys([*groups, *(f.name for f in self.factors if f.basis in ("s", "rw"))]))

    @property
    def only_intercepts(self) -> list[str]:
        """The transitions between phases whose formula is "~ 1"."""
        return [name for name, terms in self.terms.items() if terms == ((),) and not self.group_terms[name]]

    def variables_of(self, transition: str) -> set[str]:
        own = {name for term in self._all_terms(transition) for factor in term for name in factor.variables}
        return own.union(*(table.rates.variables for table in self.tables_of(transition).values()))

    def tables_of(self, transition: str) -> dict[str, ModelTable]:
        """By role, the standard tables of a transition between phases."""
        return self.tables.of(self.seen_as[transition])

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
            **self.tables.arguments(),
            **({"clocks": self.declared_clocks} if self.declared_clocks else {}),
            **({"cell_rates": self.cell_rates} if self.cell_rates != AUTO else {}),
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

"""What a multi-state model assumes: its transitions, their formulas and its priors."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import Any, Self

from msestimate.core.clocks import read_clocks
from msestimate.core.display.state_diagram import StateDiagram
from msestimate.core.errors import ModelError, quoted
from msestimate.core.size_limits import check_limit
from msestimate.core.state_graph import Graph
from msestimate.core.state_names import parse_transition
from msestimate.inference.fit.description import ModelDescription
from msestimate.models.multistate.design.model_tables import ModelTables
from msestimate.models.multistate.design.phases_and_misclassification import Hidden
from msestimate.models.multistate.design.terms_by_transition import Structure
from msestimate.models.multistate.priors.user_priors import FROM_DATA, read_defaults, read_statements


def graph_of(transitions: Iterable[object]) -> Graph:
    """The graph of transitions written as ``"a -> b"``, in their order."""
    listed = list(transitions)
    check_limit("transitions", len(listed), "Remove those that cannot happen.")
    pairs = [parse_transition(text) for text in listed]
    check_limit("states", len({state for move in pairs for state in move}), "Merge states.")
    if not pairs:
        raise ModelError("A model needs at least one transition, such as 'healthy -> dead'.")
    repeated = [" -> ".join(move) for move, times in Counter(pairs).items() if times > 1]
    if repeated:
        raise ModelError(f"Each transition may appear once, but {quoted(repeated)} repeats. Remove one.")
    graph = Graph.of(pairs)
    if "total" in graph.states:
        raise ModelError(
            "Results use the label 'total' for a sum, so no state may have it. Rename that state."
        )
    return graph


class Specification:
    """`MultiState` without its ways of being fitted, which is all that its fits need of it."""

    def __init__(
        self,
        transitions: Mapping[str, str] | Sequence[str],
        *,
        formula: str | None = None,
        shared: Mapping[str, Any] | None = None,
        shared_rates: Sequence[Any] | None = None,
        correlated: bool | Sequence[str] = False,
        priors: Mapping[str, Any] | None = None,
        default_priors: str = FROM_DATA,
        phases: Mapping[Any, int] | None = None,
        first_phase: str = "entry",
        misclassified: Sequence[str] | Mapping[str, float | str] | None = None,
        first_state: str | Mapping[Any, float] | None = None,
        clocks: Mapping[str, str | Sequence[Any]] | None = None,
        base: Mapping[str, Any] | None = None,
        background: Mapping[str, Any] | None = None,
        cell_rates: str = "auto",
    ) -> None:
        if isinstance(transitions, str) or not isinstance(transitions, Iterable):
            raise ModelError("`transitions` must be a list such as ['a -> b'], or a dict of formulas.")
        listed = list(transitions)
        if not isinstance(transitions, Mapping):
            formulas = ["~ 1" if formula is None else formula] * len(listed)
        elif formula is None:
            formulas = list(transitions.values())
        else:
            raise ModelError("`formula` goes with a list of transitions. A dict gives each its own.")
        hidden = Hidden.read(graph_of(listed), phases, first_phase, misclassified, first_state)
        declared = read_clocks(clocks, hidden.graph.states)
        tables = ModelTables.read(base, background, hidden.graph.transitions, declared)
        self._structure = Structure(
            hidden, formulas, shared, shared_rates, correlated, declared, tables, cell_rates
        )
        self._statements = read_statements(priors)
        self._default_priors = read_defaults(default_priors)

    @property
    def states(self) -> tuple[str, ...]:
        """The names of all states, live and absorbing."""
        return self._structure.graph.states

    @property
    def live_states(self) -> tuple[str, ...]:
        """The states that can be left."""
        return tuple(state for state in self.states if state not in self._structure.absorbing)

    @property
    def transitions(self) -> tuple[str, ...]:
        """Each written as ``"a -> b"``, in the order given."""
        return self._structure.graph.transitions

    @property
    def formulas(self) -> dict[str, str]:
        """The formula of each transition's log rate."""
        return dict(self._structure.formulas)

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns and clocks that the formulas use."""
        return self._structure.variables

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the formulas use."""
        return self._structure.covariates

    @property
    def clocks(self) -> dict[str, str | list[str]]:
        """The clocks beside age and time. A fit's model also has those that its data declared."""
        return self._structure.declared_clocks

    @property
    def groups(self) -> tuple[str, ...]:
        """The columns that group terms, such as ``(1 | county)``, take their groups from."""
        return self._structure.group_columns

    @property
    def _shown_formulas(self) -> dict[str, str]:
        """Each formula, with any table that its rate multiplies or is added to."""
        return {name: text + self._structure.tables.describe(name) for name, text in self.formulas.items()}

    @property
    def _graph(self) -> Graph:
        return self._structure.graph

    def _with_structure(self, structure: Structure) -> Self:
        """This model as it was fitted, which is with the clocks of its data."""
        if structure.clocks == self._structure.clocks:
            return self
        fitted = copy(self)
        fitted._structure = structure
        return fitted

    def _arguments(self) -> dict[str, Any]:
        """The arguments of an equal model, as plain JSON."""
        priors: dict[str, Any] = {"priors": {s.key: s.plain() for s in self._statements}}
        if self._default_priors != FROM_DATA:
            priors["default_priors"] = self._default_priors
        return self._structure.arguments() | priors

    def _description(self) -> ModelDescription:
        counts = self._structure.hidden.counts
        phased = tuple(counts) if self._structure.phases.any_hidden else ()
        clocks = {f"clock {name}": self._structure.clocks[name].meaning for name in self.clocks}
        return ModelDescription(
            StateDiagram.of_graph(self._graph, counts),
            self.variables,
            self._shown_formulas | clocks,
            phased_states=phased,
        )

    def __repr__(self) -> str:
        structure = self._structure
        width = max(map(len, self.transitions))
        lines = [f"MultiState with states {', '.join(self.states)}"]
        lines += [f"  {name:<{width}}  {formula}" for name, formula in self._shown_formulas.items()]
        lines += [f"  {term.name} is shared by {', '.join(group)}" for term, group in structure.shared()]
        lines += [f"  effects of {name} are correlated across transitions" for name in structure.correlated]
        lines += [f"  {name}: {value}" for name, value in structure.hidden.arguments().items()]
        lines += [f"  clock {name}: {kind}" for name, kind in self.clocks.items()]
        lines += [f"  prior of {statement.key}: {statement.plain()}" for statement in self._statements]
        if self._default_priors != FROM_DATA:
            lines.append("  default priors: fixed, whatever the data")
        return "\n".join(lines)

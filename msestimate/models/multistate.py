"""A Markov model on any graph, with a formula for each log rate."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from msestimate.errors import ModelError, quoted
from msestimate.markov.graph import Graph
from msestimate.models.formula import term_name
from msestimate.models.likelihood import Likelihood
from msestimate.models.priors import default_prior
from msestimate.models.segments import Data
from msestimate.models.structure import Structure
from msestimate.observations.follow_up import CLOCKS
from msestimate.observations.names import parse_transition

if TYPE_CHECKING:
    from msestimate.inference.likelihood_fit import LikelihoodFit
    from msestimate.inference.posterior import Posterior


def graph_of(transitions: Iterable[object]) -> Graph:
    """The graph of transitions written as ``"a -> b"``, in their order."""
    moves = [parse_transition(text) for text in transitions]
    if not moves:
        raise ModelError("A model needs at least one transition, such as 'healthy -> dead'.")
    repeated = dict.fromkeys(" -> ".join(move) for move in moves if moves.count(move) > 1)
    if repeated:
        raise ModelError(f"Each transition may appear once, but {quoted(repeated)} repeats. Remove one.")
    graph = Graph.of(moves)
    if "total" in graph.states:
        raise ModelError(
            "Results use the label 'total' for a sum, so no state may have it. Rename that state."
        )
    return graph


class MultiState:
    """Transitions between states, each with the rate exp(formula) a year.

    Parameters
    ----------
    transitions
        A dict such as ``{"well -> ill": "~ age + sex", "ill -> dead": "~ 1"}``, or a list of transitions.
        In a formula, `age` and `time` are clocks that advance between visits.
    formula
        The formula of every transition in a list. The default, ``"~ 1"``, is a constant rate.
    shared
        Terms whose coefficients transitions have in common: ``{"sex": "all"}``, or
        ``{"sex": ["a -> b", "b -> c"]}``, or a list of such lists.
    shared_rates
        Transitions whose whole rate is the same: a list of them, or a list of such lists.
    """

    def __init__(
        self,
        transitions: Mapping[str, str] | Sequence[str],
        *,
        formula: str | None = None,
        shared: Mapping[str, Any] | None = None,
        shared_rates: Sequence[Any] | None = None,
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
        self._structure = Structure(graph_of(listed), formulas, shared, shared_rates)

    @property
    def states(self) -> tuple[str, ...]:
        return self._structure.graph.states

    @property
    def live_states(self) -> tuple[str, ...]:
        """The states that can be left."""
        return tuple(state for state in self.states if state not in self._structure.absorbing)

    @property
    def transitions(self) -> tuple[str, ...]:
        return self._structure.graph.transitions

    @property
    def formulas(self) -> dict[str, str]:
        return dict(self._structure.formulas)

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns and clocks that the formulas use."""
        return self._structure.variables

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the formulas use."""
        return tuple(name for name in self.variables if name not in CLOCKS)

    def check(self, data: Data) -> None:
        """Raise the error that fitting would raise over these data, without fitting."""
        default_prior(Likelihood.of(self._structure, data))

    def fit(self, data: Data, *, seed: int | None = None, draws: int | None = None) -> "LikelihoodFit":
        """Fit by maximum likelihood. `draws` (4,096) come from the asymptotic normal law."""
        from msestimate.inference.mle import maximise

        return maximise(self, data, seed=seed, draws=draws)

    def sample(
        self,
        data: Data,
        *,
        seed: int | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        target_accept: float | None = None,
        progress: bool = True,
    ) -> "Posterior":
        """Sample the posterior with NUTS: 4 `chains` of 1,000 `draws` after 400 steps of `tune`.

        If no setting is given and the run has not converged, it is repeated once, longer and with care.
        """
        from msestimate.inference.bayes import sample

        return sample(self, data, seed, draws, tune, chains, target_accept, progress=progress)

    def __repr__(self) -> str:
        structure = self._structure
        width = max(map(len, self.transitions))
        lines = [f"MultiState with states {', '.join(self.states)}"]
        lines += [f"  {name:<{width}}  {formula}" for name, formula in structure.formulas.items()]
        lines += [
            f"  {term_name(term)} is shared by {', '.join(group)}" for term, group in structure.shared()
        ]
        return "\n".join(lines)

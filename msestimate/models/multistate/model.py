"""A Markov model on any graph, with a formula for each log rate."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import ModelError, quoted
from msestimate.core.limits import check_limit
from msestimate.core.names import parse_transition
from msestimate.core.notebook import repr_html
from msestimate.core.state_graph import Graph
from msestimate.models.multistate.design.hidden_states import Hidden
from msestimate.models.multistate.design.structure import Structure
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.priors.joint_prior import joint_prior_of
from msestimate.models.multistate.priors.user_priors import read_statements
from msestimate.observations.sources import Data

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from msestimate.models.multistate.bayes.posterior import Posterior, PriorPredictive
    from msestimate.models.multistate.bayes.pymc_likelihood import PyMCLikelihood
    from msestimate.models.multistate.mle.likelihood_fit import LikelihoodFit


def graph_of(transitions: Iterable[object]) -> Graph:
    """The graph of transitions written as ``"a -> b"``, in their order."""
    listed = list(transitions)
    check_limit("transitions", len(listed), "Remove those that cannot happen.")
    moves = [parse_transition(text) for text in listed]
    check_limit("states", len({state for move in moves for state in move}), "Merge states.")
    if not moves:
        raise ModelError("A model needs at least one transition, such as 'healthy -> dead'.")
    repeated = [" -> ".join(move) for move, times in Counter(moves).items() if times > 1]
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
        In a formula, `age` and `time` are clocks that advance between visits. ``makeham(age)`` gives a
        Gompertz–Makeham rate. ``(1 | county)`` and ``s(age)`` make the model hierarchical.
    formula
        The formula of every transition in a list. The default, ``"~ 1"``, is a constant rate.
    shared
        Terms whose coefficients transitions have in common: ``{"sex": "all"}``, or
        ``{"sex": ["a -> b", "b -> c"]}``, or a list of such lists.
    shared_rates
        Transitions whose whole rate is the same: a list of them, or a list of such lists.
    correlated
        The groups whose effects are correlated across transitions, as ``["county"]``, or True for all.
    priors
        95% ranges that replace the defaults of `sample`, as ``{"ill": {"mean_stay": [2, 8]}}``. The method
        `priors` lists the keys.
    phases
        The number of hidden phases of a state, as ``{"ill": 2}``. Its exit rates then change with the time
        spent in it.
    first_phase
        The phase of someone first seen in such a state: "entry" takes the stay to begin then, and "estimated"
        estimates the share of each phase.
    misclassified
        The errors that a record can have, as ``["mild -> well"]`` for "true -> recorded". A dict gives each
        its chance, or "estimated".
    first_state
        The true state at a first row that is not marked certain: "estimated" (the default), a dict of
        shares, or "observed" to take every first row as certain.
    """

    def __init__(
        self,
        transitions: Mapping[str, str] | Sequence[str],
        *,
        formula: str | None = None,
        shared: Mapping[str, Any] | None = None,
        shared_rates: Sequence[Any] | None = None,
        correlated: bool | Sequence[str] = False,
        priors: Mapping[str, Mapping[str, Any]] | None = None,
        phases: Mapping[Any, int] | None = None,
        first_phase: str = "entry",
        misclassified: Sequence[str] | Mapping[str, float | str] | None = None,
        first_state: str | Mapping[Any, float] | None = None,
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
        self._structure = Structure(hidden, formulas, shared, shared_rates, correlated)
        self._statements = read_statements(priors)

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
        return tuple(name for name in self.variables if name not in CLOCKS)

    @property
    def groups(self) -> tuple[str, ...]:
        """The columns that group terms, such as ``(1 | county)``, take their groups from."""
        return self._structure.group_columns

    def check(self, data: Data) -> None:
        """Raise the error that fitting would raise over these data, without fitting."""
        joint_prior_of(Likelihood.of(self._structure, data), self._statements)

    def fit(
        self, data: Data, *, seed: int | None = None, draws: int | None = None, family: str = "poisson"
    ) -> "LikelihoodFit":
        """Fit by maximum likelihood. `draws` (4,096) come from the asymptotic normal law.

        `family` is the law of the events in `Exposures`: "poisson", "quasi-poisson" or "negative-binomial".
        """
        from msestimate.models.multistate.mle.maximum_likelihood import maximise

        return maximise(self, data, seed=seed, draws=draws, family=family)

    def sample(
        self,
        data: Data,
        *,
        seed: int | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        target_accept: float | None = None,
        family: str = "poisson",
        method: str = "nuts",
        progress: bool = True,
    ) -> "Posterior":
        """Sample the posterior with NUTS: 4 `chains` of 1,000 `draws` after 200 or 400 steps of `tune`.

        If no setting is given and the run has not converged, it is repeated once, longer and with care.
        `family` is the law of the events in `Exposures`: "poisson" or "negative-binomial".

        For data too large for NUTS, ``method="laplace"`` gives 2,000 `draws` of an approximate posterior. It
        warns if their importance weights show it to be poor.
        """
        from msestimate.models.multistate.bayes.sampling import sample

        return sample(
            self,
            data,
            method,
            family,
            progress,
            seed=seed,
            draws=draws,
            tune=tune,
            chains=chains,
            target_accept=target_accept,
        )

    def priors(self, data: Data, *, family: str = "poisson") -> "pd.DataFrame":
        """The priors of `sample`, as 95% ranges of rates, mean stays, hazard ratios and spreads."""
        from msestimate.models.multistate.bayes.prior_predictive import tabulate_priors

        return tabulate_priors(self, data, family)

    def sample_prior(
        self, data: Data, *, seed: int | None = None, draws: int | None = None
    ) -> "PriorPredictive":
        """A fit of 1,000 `draws` from the prior. The data give only levels, knots and default scales."""
        from msestimate.models.multistate.bayes.prior_predictive import sample_prior

        return sample_prior(self, data, seed, draws)

    def likelihood(self, data: Data) -> "PyMCLikelihood":
        """The likelihood of these data, to add to a PyMC model of your own."""
        from msestimate.models.multistate.bayes.pymc_likelihood import PyMCLikelihood

        return PyMCLikelihood(self, data)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the states, with an arrow for each transition."""
        from msestimate.plotting.state_diagram import plot_states

        return plot_states(self, ax)

    @property
    def _graph(self) -> Graph:
        return self._structure.graph

    def _arguments(self) -> dict[str, Any]:
        """The arguments of an equal model, as plain JSON."""
        return self._structure.arguments() | {"priors": {s.key: s.plain() for s in self._statements}}

    _repr_html_ = repr_html

    def __repr__(self) -> str:
        structure = self._structure
        width = max(map(len, self.transitions))
        lines = [f"MultiState with states {', '.join(self.states)}"]
        lines += [f"  {name:<{width}}  {formula}" for name, formula in structure.formulas.items()]
        lines += [f"  {term.name} is shared by {', '.join(group)}" for term, group in structure.shared()]
        lines += [f"  effects of {name} are correlated across transitions" for name in structure.correlated]
        lines += [f"  {name}: {value}" for name, value in structure.hidden.arguments().items()]
        lines += [f"  prior of {statement.key}: {statement.plain()}" for statement in self._statements]
        return "\n".join(lines)

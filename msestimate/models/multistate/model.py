"""A Markov model on any graph, with a formula for each log rate."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from msestimate.core.display.notebook import card
from msestimate.inference.dispersion import POISSON
from msestimate.inference.fit.base import Fit
from msestimate.inference.settings import check_options
from msestimate.models.multistate.bayes import estimation_setup, pymc_interface, sampling
from msestimate.models.multistate.bayes.estimation_setup import tabulate_priors
from msestimate.models.multistate.bayes.posterior import Posterior, PriorPredictive
from msestimate.models.multistate.bayes.prior_predictive import sample_prior
from msestimate.models.multistate.bayes.pymc_likelihood import PyMCLikelihood
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.mle import maximum_likelihood
from msestimate.models.multistate.mle.likelihood_fit import LikelihoodFit
from msestimate.models.multistate.mle.maximum_likelihood import MOST_DRAWS
from msestimate.models.multistate.prediction.dry_run_fit import Unfitted
from msestimate.models.multistate.priors.joint_prior import joint_prior_of
from msestimate.models.multistate.specification import Specification
from msestimate.observations.data_type import Data

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MultiState(Specification):
    """Transitions between states, each with the rate exp(formula) a year.

    Parameters
    ----------
    transitions
        A dict such as ``{"well -> ill": "~ age + sex", "ill -> dead": "~ 1"}``, or a list of transitions.
        In a formula, `age` and `time` are clocks that advance between visits. ``makeham(age)`` gives a
        Gompertz–Makeham rate. ``(1 | county)``, ``s(age)``, ``s(age, duration)`` and the random walk
        ``rw(year)`` make the model hierarchical.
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
        What replaces the defaults of `sample`: 95% ranges, as ``{"ill": {"mean_stay": [2, 8]}}``, whose keys
        the method `priors` lists, or distributions of rows of the summary, as
        ``{"well -> ill: age": pm.Normal.dist(0.05, 0.02)}``.
    default_priors
        "data" centres and scales them by the data. "fixed" gives vague ones that do not look at the data.
    phases
        The number of hidden phases of a state, as ``{"ill": 2}``. Its exit rates then change with the time
        spent in it.
    first_phase
        The phase of someone first seen in such a state: "entry" takes the stay to begin then, and "estimated"
        estimates the share of each phase.
    misclassified
        The errors that a record can have, as ``["mild -> well"]`` for "true -> recorded". A dict gives each
        its probability, or "estimated".
    first_state
        The true state at a first row that is not marked certain: "estimated" (the default), a dict of
        shares, or "observed" to take every first row as certain.
    clocks
        Further clocks, by name. "running" advances like age, "state" is the years in the present state, and
        a list of states is the years since that set was entered: ``{"year": "running", "claim": ["home"]}``.
    base
        Standard tables by transition, as ``{"alive -> dead": table}``. The rate is the table's times
        exp(formula), so ``"~ 1"`` estimates actual over expected and ``"~ 0"`` takes the table as it is. A
        table is a file, a DataFrame with `rate` or `q`, a `life_table` or a `standard_table`.
    background
        The same for a rate that is the table's plus exp(formula), such as excess mortality.
    cell_rates
        The rate of a cell of exposures: that at its "midpoint", or the curve's "average" over it. By default,
        "auto", it is the average only where the curve bends enough within the cells to matter.
    """

    def check(self, data: Data) -> None:
        """Raise the error that fitting would raise over these data, without fitting."""
        joint_prior_of(Likelihood.of(self._structure, data), self._statements)

    def fit(
        self, data: Data, *, seed: int | None = None, draws: int | None = None, family: str = "poisson"
    ) -> LikelihoodFit:
        """Fit by maximum likelihood. `draws` (4,096) come from the asymptotic normal distribution.

        `family` is the distribution of the events in `Exposures`: "poisson", "quasi-poisson" or
        "negative-binomial".
        """
        return maximum_likelihood.maximise(self, data, seed=seed, draws=draws, family=family)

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
        sampler: str | None = None,
        **options: Any,
    ) -> Posterior:
        """Sample the posterior with NUTS: 4 `chains` of 1,000 `draws` after 200 or 400 steps of `tune`.

        Unless `draws` is given, a run that has not converged draws on, to at most eight times as many.
        `sampler` is "nutpie" (the default) or "pymc", which runs the model of `to_pymc` with any further
        `options`. `family` is the distribution of the events in `Exposures`: "poisson" or
        "negative-binomial".

        For data too large for NUTS, ``method="laplace"`` gives 2,000 `draws` of an approximate posterior. It
        warns if their importance weights show it to be poor.
        """
        effort: dict[str, Any] = {
            "draws": draws,
            "tune": tune,
            "chains": chains,
            "target_accept": target_accept,
        }
        effort |= {"seed": seed, "sampler": sampler}
        return sampling.sample(self, data, method, family, progress, effort, options)

    def to_pymc(self, data: Data, *, family: str = "poisson", given: Mapping[Any, Any] | None = None) -> Any:
        """The PyMC model that `sample` runs. Sample it in any way, and pass the trace to `from_idata`.

        `given` makes coefficients variables of your own, as ``{"well -> ill: age": slope}`` or with a tuple
        of labels for a vector. Call it inside your ``with pm.Model():``, to which all else is then added.
        """
        return pymc_interface.to_pymc(self, data, family, given)

    def from_idata(self, idata: Any, data: Data, *, family: str = "poisson") -> Posterior:
        """A trace of `to_pymc`, with the same data and `family`, as a fit like any other."""
        return pymc_interface.from_idata(self, idata, data, family)

    def priors(self, data: Data, *, family: str = "poisson") -> pd.DataFrame:
        """The priors of `sample`, as 95% ranges of rates, mean stays, hazard ratios and sds."""
        return tabulate_priors(self, data, family)

    def sample_prior(
        self, data: Data, *, seed: int | None = None, draws: int | None = None
    ) -> PriorPredictive:
        """A fit of 1,000 `draws` from the prior. The data give only levels, knots and default scales."""
        return sample_prior(self, data, seed, draws)

    def likelihood(self, data: Data) -> PyMCLikelihood:
        """The likelihood of these data, to add to a PyMC model of your own."""
        return PyMCLikelihood(self, data)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the states, with an arrow for each transition."""
        return self._description().diagram.plot(ax)

    def _unfitted(self, data: Data, method: str, options: Mapping[str, Any]) -> Fit:
        """A fit with nothing estimated. It raises what fitting, or a question to the fit, would raise."""
        check_options(method, options, MOST_DRAWS)
        prepare = maximum_likelihood.prepare if method == "mle" else estimation_setup.prepare
        return Unfitted(self, prepare(self, data, options.get("family", POISSON))[0])

    def _repr_html_(self) -> str:
        (title, *rest), model = repr(self).splitlines(), self._description()
        formulas = {model.assumptions_caption: model.assumptions}
        return card(
            title, captioned=formulas, image=model.diagram.image(), notes=rest[len(self.transitions) :]
        )


def as_multistate(given: object) -> MultiState | None:
    """The model that was given, or the one that a dict of formulas describes. None for anything else."""
    if isinstance(given, Mapping):
        return MultiState(given)
    return given if isinstance(given, MultiState) else None

"""Aging as a walk through physiological states, whose lifetime is phase-type."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from msestimate.core.display.notebook import text_card
from msestimate.inference.bayes.arviz_versions import load_arviz
from msestimate.inference.refitting import made_from
from msestimate.inference.settings import Settings
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.models.aging.bayes.posterior import AgingPosterior
from msestimate.models.aging.bayes.posterior_setup import PosteriorSetup
from msestimate.models.aging.dry_run_fit import unfitted
from msestimate.models.aging.estimation_setup import Problem
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.given_parameters import given
from msestimate.models.aging.maximum_likelihood import maximise
from msestimate.models.aging.mortality_data import AgingData
from msestimate.models.aging.priors import prior_table
from msestimate.models.aging.specification import AgingSpecification

if TYPE_CHECKING:
    import pymc as pm


class PhaseTypeAging(AgingSpecification):
    """Everyone is born in state "1", and leaves state i for i + 1 at the rate λᵢ or for death at qᵢ.

    Parameters
    ----------
    kind
        "lin-liu" has developmental states with rates of their own, and then λᵢ = λ and
        qᵢ = b + a·1[i₁ < i ≤ i₂] + q·iᵖ (Lin and Liu, 2007). "reduced" has λᵢ = m/ψ for m states and a
        lifespan ψ, and qᵢˢ on a straight line (Cheng, Jones, Liu and Ren). It suits adults and small cohorts.
    states
        The number of live states.
    last_state
        "dies" if aging out of the last state is death. "stays" if that state is left only at its own death
        rate, as in Govorun et al. (2015), which lets too many grow very old.
    developmental
        The number of such states in "lin-liu". The default is 4, or none for data that start after childhood.
    formula
        "~ (1 | cohort)" gives each cohort its own value of every quantity of `priors`, which `sample` pools.
        A dict such as ``{"lifespan": "~ (1 | cohort)"}`` does so for some, and the groups share the rest.
    group
        A column. ``group="cohort"`` is short for ``formula="~ (1 | cohort)"``.
    fixed
        Parameters to hold instead of estimating: "aging_rate", "exponent", "window_after" and
        "window_until", or "lifespan" in the reduced model.
    priors
        They replace those that the method `priors` lists. Each is a 95% range, as in
        ``{"lifespan": [100, 120]}``, a PyMC distribution, as in ``pm.Gamma.dist(mu=110, sigma=5)``, or its
        name and parameters, as in ``{"distribution": "Gamma", "mu": 110, "sigma": 5}``. "aging_rate" may
        stand in for "lifespan", and "dispersion" for "excess_dispersion".
    """

    def given(self, parameters: Mapping[str, float] | Literal["sweden-1911"]) -> AgingFit:
        """A fit with one draw, from a value for each of `parameters`.

        "sweden-1911" stands for values taken to be Lin and Liu's for Swedish men born in 1911. They have not
        been compared with that article. With last_state="stays" they reproduce Govorun et al.'s figures.
        """
        return given(self, parameters)

    def check(self, data: AgingData, *, size: float | None = None) -> None:
        """Raise the error that fitting would raise over these data, without fitting."""
        Problem.of(self, data, size)

    def fit(
        self,
        data: AgingData,
        *,
        seed: int | None = None,
        draws: int | None = None,
        family: str = "quasi-poisson",
        size: float | None = None,
    ) -> AgingFit:
        """Fit by maximum likelihood. Each of the 1,000 `draws` is a refit to the curve with noise added.

        `family` is the distribution of the deaths in `Exposures`. "quasi-poisson" keeps Poisson's estimate
        and scales the noise by the dispersion, "poisson" does not, and "negative-binomial" has a variance
        proportional to its mean. A life table gives intervals only with `size`, the number of people at its
        first age.
        """
        fit = AgingFit(*maximise(self, data, seed=seed, draws=draws, family=family, size=size))
        return made_from(fit, data, draws=draws, size=size)

    def sample(
        self,
        data: AgingData,
        *,
        seed: int | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        target_accept: float | None = None,
        family: str = "negative-binomial",
        size: float | None = None,
        progress: bool = True,
        sampler: Literal["nutpie", "pymc"] | None = None,
        **options: Any,
    ) -> AgingPosterior:
        """Sample the model of `to_pymc` with NUTS, in 4 `chains` of 1,000 `draws`.

        Unless `draws` is given, a run that has not converged goes on, up to eight times as long. "lin-liu"
        keeps every second draw of a longer run. `sampler` is "nutpie", the default, or "pymc" for PyMC's own,
        and further `options` go to it. `family` and `size` are as in `to_pymc`.
        """
        effort = {
            "seed": seed,
            "draws": draws,
            "tune": tune,
            "chains": chains,
            "target_accept": target_accept,
            "sampler": sampler,
        }
        settings = Settings.of(**effort, options=options)
        settings.check_size(2 * len(self.live_states))  # each draw is valued as two rates a state
        with self._setup(data, family, size) as setup:
            fit: AgingPosterior = _sampling().sample(setup, settings, progress)
        return made_from(fit, data, size=size, **effort, **options)

    def to_pymc(
        self, data: AgingData, *, family: str = "negative-binomial", size: float | None = None
    ) -> "pm.Model":
        """The PyMC model that `sample` runs. Each quantity of `priors` is a variable of it.

        `family` is the distribution of the deaths in `Exposures`: "negative-binomial", with a variance
        proportional to its mean, or "poisson". The ends of the window are held at their best values. A life
        table needs `size`, the number of people at its first age.
        """
        with self._setup(data, family, size) as setup:
            return _sampling().to_pymc(setup)

    def from_idata(
        self, idata: Any, data: AgingData, *, family: str = "negative-binomial", size: float | None = None
    ) -> AgingPosterior:
        """A fit from any trace of `to_pymc`, given the same `data`, `family` and `size`."""
        with self._setup(data, family, size) as setup:
            fit: AgingPosterior = _sampling().from_idata(setup, idata)
        fit._can_refit = False  # nothing here knows how the trace was made, or what was added to the model
        return made_from(fit, data, size=size)

    def priors(self, data: AgingData | None = None, *, size: float | None = None) -> pd.DataFrame:
        """The priors of `sample`, as 95% ranges. They are independent, and a range is normal on its `scale`.

        They do not depend on the data, which only decide whether there are developmental states. Beyond
        these, a last state whose death rate is above λ + 2 a year is made unlikely.
        """
        return prior_table((self if data is None else Problem.of(self, data, size).model)._priors)

    @contextmanager
    def _setup(self, data: AgingData, family: object, size: object) -> Iterator[PosteriorSetup]:
        with one_blas_thread(), np.errstate(all="ignore"):  # searches reject a step that overflows
            yield PosteriorSetup.of(self, data, family, size)

    def _unfitted(self, data: AgingData, method: str, options: Mapping[str, Any]) -> AgingFit:
        """A fit with nothing estimated. It raises what fitting, or a question to the fit, would raise."""
        return unfitted(self, data, method, options)

    def _repr_html_(self) -> str:
        return text_card(repr(self))


def _sampling() -> Any:
    """PyMC is slow to load, so it waits until the data have passed. It would import ArviZ its own way."""
    load_arviz()
    from msestimate.models.aging.bayes import sampling

    return sampling

"""Aging as a walk through physiological states, whose lifetime is phase-type."""

from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd

from msestimate.core.display.notebook import text_card
from msestimate.inference.refitting import made_from
from msestimate.models.aging.dry_run_fit import unfitted
from msestimate.models.aging.estimation_setup import Problem
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.given_parameters import given
from msestimate.models.aging.maximum_likelihood import maximise
from msestimate.models.aging.mortality_data import AgingData
from msestimate.models.aging.posterior import AgingPosterior
from msestimate.models.aging.sampling import sample
from msestimate.models.aging.specification import AgingSpecification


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
    group
        A column, such as "cohort". Each of its groups has its own parameters, which `sample` pools.
    fixed
        Parameters to hold instead of estimating: "aging_rate", "exponent", "window_after" and
        "window_until", or "lifespan" in the reduced model.
    priors
        95% ranges that replace defaults of `sample`, as ``{"lifespan": [100, 120]}``. The method `priors`
        lists them.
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
    ) -> AgingPosterior:
        """Sample the posterior with NUTS: 4 `chains` of 1,000 `draws`, which are thinned from a longer run.

        If no setting is given and the run has not converged, it is repeated once, longer and with care.
        `family` is "negative-binomial", with a variance proportional to its mean, or "poisson". The ends of
        the window are held at their best values. A life table needs its `size`.
        """
        effort = {
            "seed": seed,
            "draws": draws,
            "tune": tune,
            "chains": chains,
            "target_accept": target_accept,
        }
        return sample(self, data, family, size, progress, effort)

    def priors(self, data: AgingData | None = None, *, size: float | None = None) -> pd.DataFrame:
        """The priors of `sample`, as 95% ranges. They are independent, and each is normal on its `scale`.

        They do not depend on the data, which only decide whether there are developmental states. Beyond
        these, a last state whose death rate is above λ + 2 a year is made unlikely.
        """
        return (self if data is None else Problem.of(self, data, size).model)._prior_table()

    def _unfitted(self, data: AgingData, method: str, options: Mapping[str, Any]) -> AgingFit:
        """A fit with nothing estimated. It raises what fitting, or a question to the fit, would raise."""
        return unfitted(self, data, method, options)

    def _repr_html_(self) -> str:
        return text_card(repr(self))

"""A posterior, as draws from NUTS."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from msestimate.actuarial.estimate import tail_of
from msestimate.arrays import Floats
from msestimate.inference import arviz_versions, convergence
from msestimate.inference.fitted import Fitted, Record
from msestimate.inference.rates import Draws
from msestimate.inference.settings import Settings
from msestimate.models.design import Design
from msestimate.models.multistate import MultiState
from msestimate.models.priors import Prior


@dataclass(frozen=True)
class Chains:
    """One run of the sampler."""

    coefficients: Floats  # (chain, draw, parameter)
    statistics: xr.Dataset
    diagnostics: Mapping[str, Floats]
    settings: Settings

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())

    def faults(self, labels: Sequence[str]) -> list[str]:
        return convergence.faults(labels, self.diagnostics, self.divergences)


class Posterior(Fitted):
    """`converged` means R-hat at most 1.01, bulk and tail ESS at least 400, and no divergences."""

    method = "bayes"
    _title = "Posterior"

    def __init__(
        self, model: MultiState, design: Design, record: Record, prior: Prior, chains: Chains
    ) -> None:
        super().__init__(model, design, record)
        self._prior, self._chains = prior, chains

    @cached_property
    def idata(self) -> Any:
        """ArviZ's container, in the units of the data.

        It has `coefficient` by `parameter`, and `rate` by `transition` for those whose rate is constant.
        """
        return arviz_versions.container(self._groups())

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient of the log rates: its median, sd, interval, R-hat and ESS."""
        draws, tail = self._draws.coefficients, tail_of(level)
        median, lower, upper = np.quantile(draws, [0.5, tail, 1 - tail], axis=0)
        columns = {"estimate": median, "sd": draws.std(axis=0, ddof=1), "lower": lower, "upper": upper}
        return pd.DataFrame({**columns, **self._chains.diagnostics}, index=self._index())

    def prior_summary(self, level: float = 0.95) -> pd.DataFrame:
        """The normal prior of each coefficient on its own: its mean (`estimate`), sd and interval."""
        mean, sd = self._prior.centre, np.linalg.norm(self._prior.scale, axis=1)
        arm = -ndtri(tail_of(level)) * sd
        return pd.DataFrame(
            {"estimate": mean, "sd": sd, "lower": mean - arm, "upper": mean + arm}, self._index()
        )

    @property
    def _centre(self) -> Floats:
        return np.asarray(self._chains.coefficients.mean(axis=(0, 1)))

    @cached_property
    def _draws(self) -> Draws:
        return Draws(self._chains.coefficients.reshape(-1, len(self._design.parameters)))

    def _index(self) -> pd.Index:
        return pd.Index(self._design.labels, name="parameter")

    def _groups(self) -> dict[str, xr.Dataset]:
        """Copies, so that nothing a user does to `idata` can change a result."""
        coefficients, design = self._chains.coefficients, self._design
        counts = {"chain": np.arange(coefficients.shape[0]), "draw": np.arange(coefficients.shape[1])}
        posterior = xr.Dataset(
            {"coefficient": (("chain", "draw", "parameter"), coefficients.copy())},
            coords={**counts, "parameter": design.labels},
        )
        constant = [name for name, terms in design.structure.terms.items() if terms == ((),)]
        if constant:
            own = [
                next(i for i, p in enumerate(design.parameters) if name in p.transitions) for name in constant
            ]
            posterior["rate"] = (("chain", "draw", "transition"), np.exp(coefficients[..., own]))
            posterior = posterior.assign_coords(transition=constant)
        statistics = self._chains.statistics.copy(deep=True).assign_coords(counts)
        return {"posterior": posterior, "sample_stats": statistics}

"""A fit whose draws are those of a posterior."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msestimate.core.arrays import Floats
from msestimate.inference.bayes import arviz_versions
from msestimate.inference.bayes.trace import USERS_OWN, Trace
from msestimate.inference.comparison import saved_loo
from msestimate.inference.comparison.loo import scores_to_save
from msestimate.inference.comparison.pointwise import log_likelihood_group
from msestimate.inference.comparison.saved_loo import Scores
from msestimate.inference.fit.estimated_fit import ParametricFit
from msestimate.inference.fit.saving import Datasets, Description


class SampledFit(ParametricFit):
    """`converged` means R-hat at most 1.01, bulk and tail ESS at least 400, and no divergences."""

    _trace: Trace
    _saved_scores: Scores | None = None  # the LOO that it was loaded with

    @cached_property
    def idata(self) -> Any:
        """ArviZ's container, in the units of the data.

        While the fit holds its data, the group `log_likelihood` has `pointwise`, worked out when first read.
        """
        return arviz_versions.container(self._arviz_groups() | log_likelihood_group(self))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: its median, sd, interval, R-hat and ESS."""
        return self._trace.summary(level)

    def _contents(self, records: bool) -> tuple[Description, Datasets]:
        description, groups = super()._contents(records)
        if scores := scores_to_save(self):
            groups[saved_loo.GROUP] = scores.dataset()
        if not records and "posterior" in groups:
            groups["posterior"] = without(groups["posterior"], self._variables_by_subject())
        return description, groups

    def _variables_by_subject(self) -> list[str]:
        """The user's own variables that are long enough to have a value for each subject."""
        subjects = self._record.data.subjects if self._record.data else 0
        return [
            str(name)
            for name, each in self._trace.variables.data_vars.items()
            if each.attrs.get(USERS_OWN) and subjects and max(each.shape[2:], default=0) >= subjects
        ]

    def _variables(self) -> dict[str, tuple[str, Sequence[str], Floats]]:
        """Those of `idata.posterior`, each with its dimension, labels, and values by chain and draw."""
        return {"coefficient": ("parameter", self._trace.labels, self._trace.draws)}

    def _arviz_groups(self) -> Datasets:
        """Copies, so that nothing a user does to `idata` can change a result."""
        chains, draws, _ = self._trace.draws.shape
        counts = {"chain": np.arange(chains), "draw": np.arange(draws)}
        posterior = xr.Dataset(coords=counts)
        for name, (dim, labels, values) in self._variables().items():
            if labels:
                posterior[name] = xr.DataArray(values.copy(), dims=(*counts, dim), coords={dim: list(labels)})
        further = self._trace.variables.drop_vars(list(posterior.data_vars), errors="ignore")
        posterior = posterior.merge(further.copy(deep=True), join="exact", compat="no_conflicts")
        statistics = self._trace.statistics.copy(deep=True).assign_coords(counts)
        return {"posterior": posterior, "sample_stats": statistics}


def without(variables: xr.Dataset, names: Collection[str]) -> xr.Dataset:
    """The other variables, and only the labels that they need."""
    return xr.Dataset({name: each for name, each in variables.data_vars.items() if name not in names})

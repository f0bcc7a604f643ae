"""The draws of a posterior in the user's units, with their diagnostics."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pandas as pd
import xarray as xr

from msestimate.core.arrays import Flags, Floats
from msestimate.core.ensemble import Ensemble
from msestimate.inference.bayes import convergence, convergence_statistics
from msestimate.inference.parameter_table import summarised
from msestimate.inference.settings import Settings

USERS_OWN = "added_by_user"  # an attribute of the variables that a user added to the PyMC model


@dataclass(frozen=True)
class Trace:
    """One run of a sampler, in the user's units."""

    labels: list[str]
    draws: Floats  # by chain, draw and label
    statistics: xr.Dataset  # the sampler's own, by chain and draw
    settings: Settings
    diagnostics: Mapping[str, Floats] = field(default_factory=dict)  # by label. Independent draws have none.
    faults: tuple[str, ...] = ()  # each way in which the run has not converged
    # Further variables of the PyMC model, by chain and draw. PyMC's tools need all its free ones.
    variables: xr.Dataset = field(default_factory=xr.Dataset)

    @classmethod
    def diagnosed(
        cls,
        labels: list[str],
        draws: Floats,
        statistics: xr.Dataset,
        settings: Settings,
        held: Flags | None = None,
    ) -> "Trace":
        """With R-hat and ESS, which are NaN for the parameters that were `held` instead of sampled."""
        free = np.ones(len(labels), dtype=bool) if held is None or held.all() else ~held
        found = convergence_statistics.diagnostics(draws if free.all() else draws[..., free])
        diagnostics = {name: np.full(len(labels), np.nan) for name in found}
        for name, values in found.items():
            diagnostics[name][free] = values
        trace = cls(labels, draws, statistics, settings, diagnostics)
        faults = convergence.faults(list(compress(labels, free)), found, trace.divergences)
        return replace(trace, faults=tuple(faults))

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum()) if "diverging" in self.statistics else 0

    @property
    def warnings(self) -> list[str]:
        """A warning with its remedy, if the run has not converged."""
        return [convergence.warning(self.faults, self.settings, self.divergences)] if self.faults else []

    def summary(self, level: float, shown: Flags | slice = slice(None)) -> pd.DataFrame:
        """A row for each label that is `shown`: its median, sd, interval and diagnostics."""
        draws = self.draws[..., shown]
        draws = draws.reshape(-1, draws.shape[-1])
        labels = np.array(self.labels, dtype=object)[shown].tolist()
        table = summarised(draws, Ensemble("", len(draws)), labels, level)
        return table.assign(**{name: values[shown] for name, values in self.diagnostics.items()})

"""Running NUTS on any log density, and once more with care if the default effort falls short."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pandas as pd
import xarray as xr

from msestimate.core.arrays import Flags, Floats
from msestimate.core.ensemble import Ensemble
from msestimate.inference.bayes import arviz_versions, convergence, convergence_statistics
from msestimate.inference.bayes.protocols import Target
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


def sample_until_converged(
    run: Callable[[Settings], Trace], settings: Settings, progress: bool, *, careful_accept: float = 0.99
) -> tuple[Trace, list[str]]:
    """The trace, and a note if it replaced a first one. A user's own settings are never overruled."""
    trace = run(settings)
    careful = settings.more_careful(careful_accept)
    if not (trace.faults and settings.automatic and careful):
        return trace, []
    note = f"A first run fell short ({'; '.join(trace.faults)}), so a longer one took its place."
    if progress:
        print(note, file=sys.stderr)
    return run(replace(careful, automatic=False)), [note]


def nuts(target: Target, settings: Settings, progress: bool) -> tuple[Floats, xr.Dataset]:
    """The target's vector by chain and draw, and the sampler's statistics."""
    # PyMC is slow to load, so it waits until the data have passed. It would import ArviZ its own way.
    arviz_versions.load_arviz()
    from msestimate.inference.bayes.nuts import run_nuts

    return run_nuts(target, settings, progress=progress)

"""The posterior of an aging model, and the opening of any saved aging fit."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msestimate.core.arrays import Floats
from msestimate.inference.bayes import arviz_versions, convergence
from msestimate.inference.settings import Settings
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.model import PhaseTypeAging
from msestimate.models.aging.record import AgingRecord, label_of

_DIAGNOSTICS = ("r_hat", "ess_bulk", "ess_tail")


def labelled(model: PhaseTypeAging, levels: Sequence[str]) -> list[str]:
    return [label_of(name, level) for level in levels for name in model.parameters]


@dataclass(frozen=True)
class Run:
    """One run of the sampler."""

    labels: list[str]  # of each group's parameters, then of the `others`
    others: Floats  # by chain and draw: the groups' centres and spreads, and the dispersion
    statistics: xr.Dataset
    diagnostics: Mapping[str, Floats]  # by label, and NaN for what never moved
    settings: Settings

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())

    def faults(self) -> list[str]:
        moving = ~np.isnan(self.diagnostics["ess_bulk"])
        moving |= not moving.any()
        labels = [label for label, moves in zip(self.labels, moving, strict=True) if moves]
        return convergence.faults(
            labels, {k: v[moving] for k, v in self.diagnostics.items()}, self.divergences
        )


class AgingPosterior(AgingFit):
    """`converged` means R-hat at most 1.01, bulk and tail ESS at least 400, and no divergences.

    `loglik`, `score` and `deviance` are at the mode, since the mean of a bent ridge lies off it.
    """

    def __init__(
        self, model: PhaseTypeAging, record: AgingRecord, parameters: Floats, best: Floats, run: Run
    ) -> None:
        super().__init__(model, record, parameters, best)
        self._run = run

    @cached_property
    def idata(self) -> Any:
        """ArviZ's container, with `coefficient` by `parameter`: the rows of `summary` that are not held."""
        from msestimate.inference.comparison.pointwise import log_likelihood_group

        return arviz_versions.container(self._groups() | log_likelihood_group(self))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """As for `fit`, with R-hat and ESS, the dispersion, and any groups' centres and spreads."""
        table = self._summarised(
            self._run.labels, self._every_draw().reshape(len(self._parameters), -1), level
        )
        for name in _DIAGNOSTICS:
            table.insert(table.columns.get_loc("status"), name, self._run.diagnostics[name])
        return table

    def _every_draw(self) -> Floats:
        own = self._parameters[:, : len(self._record.levels)].reshape(*self._run.others.shape[:2], -1)
        return np.concatenate([own, self._run.others], axis=-1)

    def _groups(self) -> dict[str, xr.Dataset]:
        """Copies, so that nothing a user does to `idata` can change a result."""
        draws = self._every_draw()
        moving = np.ptp(draws, axis=(0, 1)) > 0
        counts = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
        coords = counts | {"parameter": np.array(self._run.labels)[moving].tolist()}
        return {
            "posterior": xr.Dataset({"coefficient": (list(coords), draws[..., moving])}, coords),
            "sample_stats": self._run.statistics.copy(deep=True).assign_coords(counts),
        }

    def _stored(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        (description, arrays), run = super()._stored(), self._run
        description |= {"labels": run.labels, "settings": asdict(run.settings)}
        return description, arrays | {"others": run.others, **run.diagnostics}


def restored_aging(
    description: Mapping[str, Any], arrays: Mapping[str, Floats], groups: Mapping[str, xr.Dataset]
) -> AgingFit:
    model, record = PhaseTypeAging(**description["model"]), AgingRecord.restored(description["record"])
    if list(model.parameters) != description["parameters"]:
        raise ValueError("its parameters do not match its model")
    if record.method != "bayes":
        return AgingFit(model, record, arrays["parameters"], arrays["best"])
    settings = Settings(**description["settings"])
    others = arrays.get("others", np.zeros((settings.chains, settings.draws, 0)))
    diagnostics = {name: arrays[name] for name in _DIAGNOSTICS}
    run = Run(description["labels"], others, groups["sample_stats"].drop_encoding(), diagnostics, settings)
    return AgingPosterior(model, record, arrays["parameters"], arrays["best"], run)

"""A posterior, as draws from NUTS."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices
from msestimate.core.estimate import Estimate, tail_of
from msestimate.inference.bayes import arviz_versions, convergence
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL
from msestimate.inference.settings import Settings
from msestimate.models.formula.group_terms import grouping_name
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.random_effects import LEFT_OUT
from msestimate.models.multistate.model import MultiState
from msestimate.models.multistate.prediction.fit import Fitted, Record
from msestimate.models.multistate.prediction.group_rates import GroupDraws
from msestimate.models.multistate.prediction.rates import Draws
from msestimate.models.multistate.priors.default_prior import Prior
from msestimate.models.multistate.priors.random_effect_priors import Hierarchy, SpreadPrior


@dataclass(frozen=True)
class Chains:
    """One run of the sampler. Arrays are by chain and draw."""

    coefficients: Floats  # the design's parameters, then the groups' effects
    spreads: Floats  # and correlations
    statistics: xr.Dataset
    diagnostics: Mapping[str, Floats]  # in the order of `every_label`
    settings: Settings

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum()) if "diverging" in self.statistics else 0

    def faults(self, labels: Sequence[str]) -> list[str]:
        return convergence.faults(labels, self.diagnostics, self.divergences)


def every_label(design: Design, hierarchy: Hierarchy) -> list[str]:
    return [*design.labels, *design.groups.effect_labels(), *hierarchy.labels]


class Posterior(Fitted):
    """`converged` means R-hat at most 1.01, bulk and tail ESS at least 400, and no divergences."""

    method = "bayes"
    _title = "Posterior"

    def __init__(
        self,
        model: MultiState,
        design: Design,
        record: Record,
        chains: Chains,
        prior: Prior | None,
        spread_prior: SpreadPrior,
    ) -> None:
        """Draws from a user's own model have no `prior`."""
        super().__init__(model, design, record)
        self._chains, self._prior, self._spread_prior = chains, prior, spread_prior
        self._hierarchy = Hierarchy(design, list(record.cells) if record.family == NEGATIVE_BINOMIAL else ())

    @cached_property
    def idata(self) -> Any:
        """ArviZ's container, in the units of the data.

        It has `coefficient` by `parameter`, and `rate` by `transition` for those whose rate is constant. A
        hierarchical model adds `spread` by `term`, `correlation` by `pair` and `effect` by `group`. While
        the fit holds its data, the group `log_likelihood` has `pointwise`, worked out when first read.
        """
        from msestimate.inference.comparison.pointwise import log_likelihood_group

        return arviz_versions.container(self._groups() | log_likelihood_group(self))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient, spread and correlation: its median, sd, interval, R-hat and ESS.

        The groups' own effects are in `group_effects`, and a smooth's bends show in `rates`.
        """
        chains, fixed = self._chains, np.flatnonzero(~self._design.penalised)
        shown = np.append(fixed, chains.coefficients.shape[-1] + np.arange(chains.spreads.shape[-1]))
        draws = np.concatenate([chains.coefficients[..., fixed], chains.spreads], axis=-1).reshape(
            -1, len(shown)
        )
        median, lower, upper = np.quantile(draws, [0.5, tail_of(level), 1 - tail_of(level)], axis=0)
        columns = {"estimate": median, "sd": draws.std(axis=0, ddof=1), "lower": lower, "upper": upper}
        columns |= {name: values[shown] for name, values in chains.diagnostics.items()}
        return pd.DataFrame(columns, index=self._index(self._hierarchy.labels))

    def prior_summary(self, level: float = 0.95) -> pd.DataFrame:
        """The prior of each coefficient and spread on its own: its mean (`estimate`), sd and interval."""
        if self._prior is None:
            raise ModelError("These draws come from your own PyMC model, so their prior is not known here.")
        fixed, tail, spreads = ~self._design.penalised, tail_of(level), self._spread_prior
        mean, sd = self._prior.centre[fixed], np.linalg.norm(self._prior.scale[fixed], axis=1)
        normal = mean, sd, mean + ndtri(tail) * sd, mean - ndtri(tail) * sd
        positive = *spreads.moments(), spreads.quantile(tail), spreads.quantile(1 - tail)
        return pd.DataFrame(
            np.hstack([normal, positive]).T,
            index=self._index(self._hierarchy.spread_labels),
            columns=["estimate", "sd", "lower", "upper"],
        )

    def group_effects(self, group: str | None = None) -> Estimate:
        """What each group adds to a log rate or to a slope, by `effect` and group.

        `group` is needed if the model has several, and is spelt as in "county" or "region:district".
        """
        groups = self._design.groups
        if not groups.levels:
            raise ModelError("The model has no group term, such as (1 | county).")
        name = next(iter(groups.levels)) if group is None and len(groups.levels) == 1 else group
        if name not in groups.levels:
            raise ModelError(
                f"Say which group, as in group_effects('county'). {choices(group, groups.levels)}"
            )
        if not groups.levels[name]:
            raise ModelError(LEFT_OUT)
        own = [c for c, component in enumerate(groups.components) if component.grouping == name]
        values = np.stack([self._group_draws.effects[:, groups.slices[c]] for c in own], axis=1)
        coords = {"effect": [groups.components[c].label for c in own], "group": groups.levels[name]}
        notes = (*self._remarks, *groups.notes())
        return Estimate(values, self._draws.ensemble, name=f"effects of {name}", coords=coords, notes=notes)

    @property
    def _centre(self) -> Floats:
        return np.asarray(self._chains.coefficients.mean(axis=(0, 1)))

    @cached_property
    def _draws(self) -> Draws:
        n = len(self._design.parameters)
        return Draws(self._chains.coefficients[..., :n].reshape(-1, n))

    @cached_property
    def _group_draws(self) -> GroupDraws:
        chains, n = self._chains, len(self._design.groups.components)
        draws = self._draws.ensemble.draws
        effects = chains.coefficients[..., len(self._design.parameters) :].reshape(
            draws, self._design.groups.size
        )
        covariance = self._hierarchy.covariance(chains.spreads.reshape(draws, -1))
        return GroupDraws(effects, covariance[:, :n, :n], self._record.seed)

    def _without_subjects(self) -> "Posterior":
        """The same without the subjects' names and frailties, which are individual records."""
        design, chains, columns = self._design, self._chains, set(self._record.data.subject_columns)
        private: dict[str, list[str]] = {
            grouping_name(g): [] for g in design.structure.groupings if columns.intersection(g)
        }
        if not private:
            return self
        state, size = design.state(), chains.coefficients.shape[-1]
        kept = np.ones(size + chains.spreads.shape[-1], dtype=bool)
        for component, own in zip(design.groups.components, design.groups.slices, strict=True):
            kept[len(design.parameters) :][own] = component.grouping not in private
        diagnostics = {name: values[kept] for name, values in chains.diagnostics.items()}
        trimmed = replace(chains, coefficients=chains.coefficients[..., kept[:size]], diagnostics=diagnostics)
        design = Design.restore(design.structure, state | {"groups": state["groups"] | private})
        return type(self)(self.model, design, self._record, trimmed, self._prior, self._spread_prior)

    def _index(self, more: Sequence[str]) -> pd.Index:
        fixed = [parameter.label for parameter in self._design.parameters if parameter.smooth is None]
        return pd.Index([*fixed, *more], name="parameter")

    def _groups(self) -> dict[str, xr.Dataset]:
        """Copies, so that nothing a user does to `idata` can change a result."""
        chains, design, hierarchy = self._chains, self._design, self._hierarchy
        coefficients, effects = np.split(chains.coefficients, [len(design.parameters)], axis=-1)
        spreads, correlations = np.split(chains.spreads, [hierarchy.n_spreads], axis=-1)
        structure = design.structure
        constant = [
            t for t, terms in structure.terms.items() if terms == ((),) and not structure.group_terms[t]
        ]
        own = [next(i for i, p in enumerate(design.parameters) if t in p.transitions) for t in constant]
        variables = {
            "coefficient": ("parameter", design.labels, coefficients),
            "rate": ("transition", constant, np.exp(coefficients[..., own])),
            "spread": ("term", hierarchy.spread_labels, spreads),
            "correlation": ("pair", hierarchy.labels[hierarchy.n_spreads :], correlations),
            "effect": ("group", design.groups.effect_labels(), effects),
        }
        counts = {"chain": np.arange(coefficients.shape[0]), "draw": np.arange(coefficients.shape[1])}
        posterior = xr.Dataset(coords=counts)
        for name, (dim, labels, values) in variables.items():
            if labels:
                posterior[name] = xr.DataArray(
                    values.copy(), dims=("chain", "draw", dim), coords={dim: labels}
                )
        return {
            "posterior": posterior,
            "sample_stats": chains.statistics.copy(deep=True).assign_coords(counts),
        }


class PriorPredictive(Posterior):
    """Independent draws from a model's prior, to see what it says before the data do."""

    method = "prior"
    _title = "Prior, with default scales based"
    _remarks = ("These are draws from the prior. They are no estimate from the data.",)

    @cached_property
    def idata(self) -> Any:
        """ArviZ's container, with the variables of a posterior in its group `prior`."""
        return arviz_versions.container({"prior": self._groups()["posterior"]})

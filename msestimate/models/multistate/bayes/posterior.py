"""A posterior, as draws from NUTS."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices
from msestimate.core.estimate import Estimate, tail_of
from msestimate.inference.bayes import arviz_versions
from msestimate.inference.bayes.trace import Trace
from msestimate.inference.comparison.protocols import Relation, UnitTerms
from msestimate.inference.comparison.validation_units import Partition
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL
from msestimate.inference.fit.description import Exhibit, FitDescription, PriorTable
from msestimate.inference.fit.posterior import SampledFit, without
from msestimate.inference.fit.saving import Datasets, Description, dataset_of
from msestimate.inference.fitting_record import Record
from msestimate.models.formula.group_terms import grouping_name
from msestimate.models.multistate.bayes.estimation_setup import tabulate_priors
from msestimate.models.multistate.bayes.power_scaling import MultiStateLogDensities
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.random_effects import LEFT_OUT
from msestimate.models.multistate.pointwise.unit_terms import MultiStateTerms, PosteriorDraws
from msestimate.models.multistate.prediction.base_fit import Fitted
from msestimate.models.multistate.prediction.group_rates import GroupDraws
from msestimate.models.multistate.prediction.rates import Draws
from msestimate.models.multistate.priors.default_prior import Prior
from msestimate.models.multistate.priors.joint_prior import stated_priors
from msestimate.models.multistate.priors.random_effect_priors import Hierarchy, SdPrior
from msestimate.models.multistate.pymc_model.layout import constant_rates
from msestimate.models.multistate.specification import Specification


def hierarchy_of(design: Design, record: Record) -> Hierarchy:
    return Hierarchy(design, list(record.cells) if record.family == NEGATIVE_BINOMIAL else ())


def every_label(design: Design, hierarchy: Hierarchy) -> list[str]:
    return [*design.labels, *design.groups.effect_labels(), *hierarchy.labels]


class Posterior(Fitted, SampledFit):
    """`converged` means R-hat at most 1.01, bulk and tail ESS at least 400, and no divergences.

    `idata.posterior` has `coefficient` by `parameter`, and `rate` by `transition` for those whose rate is
    constant. A hierarchical model adds the random effects: their standard deviations as `spread` by `term`,
    `correlation` by `pair`, and `effect` by `group`. The free variables of `to_pymc` are there too.
    """

    method = "bayes"
    _title = "Posterior"

    def __init__(
        self,
        model: Specification,
        design: Design,
        record: Record,
        trace: Trace,
        prior: Prior | None,
        sd_prior: SdPrior,
    ) -> None:
        """Draws from a user's own model have no `prior`."""
        super().__init__(model, design, record)
        self._trace, self._prior, self._sd_prior = trace, prior, sd_prior
        # By chain and draw: the coefficients and the random effects, and then their sds and correlations.
        size = len(design.parameters) + design.groups.size
        self._coefficients, self._hyperparameters = np.split(trace.draws, [size], axis=-1)
        self._can_refit = prior is not None
        self._hierarchy = hierarchy_of(design, record)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient and hyperparameter: its median, sd, interval, R-hat and ESS.

        The random effects themselves are in `group_effects`, and a smooth's shape shows in `rates`.
        """
        shown = np.arange(len(self._trace.labels)) >= self._coefficients.shape[-1]
        shown[np.flatnonzero(~self._design.penalised)] = True
        return self._trace.summary(level, shown)

    def prior_summary(self, level: float = 0.95) -> pd.DataFrame:
        """The prior of each coefficient and sd on its own: its mean (`estimate`), sd and interval."""
        if self._prior is None:
            raise ModelError("These draws come from your own PyMC model, so their prior is not known here.")
        fixed, tail, sd_prior = ~self._design.penalised, tail_of(level), self._sd_prior
        mean, sd = self._prior.centre[fixed], np.linalg.norm(self._prior.scale[fixed], axis=1)
        normal = mean, sd, mean + ndtri(tail) * sd, mean - ndtri(tail) * sd
        positive = *sd_prior.moments(), sd_prior.quantile(tail), sd_prior.quantile(1 - tail)
        table = pd.DataFrame(
            np.hstack([normal, positive]).T,
            index=pd.Index(
                [*compress(self._design.labels, fixed), *self._hierarchy.sd_labels], name="parameter"
            ),
            columns=["estimate", "sd", "lower", "upper"],
        )
        for label, stated in stated_priors(self.model._statements, self._design, self._hierarchy)[1].items():
            if label in table.index:
                table.loc[label] = [*stated.moments(), *stated.quantiles(np.array([tail, 1 - tail]))]
        return table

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
        return np.asarray(self._coefficients.mean(axis=(0, 1)))

    @cached_property
    def _draws(self) -> Draws:
        n = len(self._design.parameters)
        each = zip(self._hierarchy.labels, np.moveaxis(self._hyperparameters, -1, 0), strict=True)
        sds = {label: values.ravel() for label, values in each}
        return Draws(self._coefficients[..., :n].reshape(-1, n)).with_futures(self._design, sds)

    @cached_property
    def _group_draws(self) -> GroupDraws:
        n = len(self._design.groups.components)
        draws = self._draws.ensemble.draws
        effects = self._coefficients[..., len(self._design.parameters) :].reshape(
            draws, self._design.groups.size
        )
        covariance = self._hierarchy.covariance(self._hyperparameters.reshape(draws, -1))
        return GroupDraws(effects, covariance[:, :n, :n], self._trace.settings.seed)

    def _log_densities(self) -> MultiStateLogDensities:
        ensemble = self._draws.ensemble
        return MultiStateLogDensities(
            ensemble,
            self._design,
            self._hierarchy,
            self._coefficients.reshape(ensemble.draws, -1),
            self._hyperparameters.reshape(ensemble.draws, -1),
            self._prior,
            self._sd_prior,
            self.model,
            self._provenance.fingerprint,
        )

    def _default_result(self) -> Estimate:
        return self._log_densities().parameters()

    def _unit_terms(self, partition: Partition, relation: Relation) -> UnitTerms:
        sds = self._hyperparameters[..., len(self._hierarchy.blocks) :]
        draws = PosteriorDraws(self._coefficients, sds, self._group_draws.covariance)
        return MultiStateTerms(
            self._design, self._centre, self._dispersed_cells, partition, relation, draws=draws
        )

    def _description(self) -> FitDescription:
        usual, private = super()._description(), self._subject_groupings
        effects = [
            Exhibit(
                "What each group adds to the log rate",
                partial(self.group_effects, name),
                "group_effects",
                name,
            )
            for name, levels in self._design.groups.levels.items()
            if len(levels) and name not in private
        ]
        priors = PriorTable(
            "Priors, as medians and 95% ranges", partial(tabulate_priors, self.model, family=self.family)
        )
        return replace(usual, exhibits=(*usual.exhibits, *effects), priors=priors)

    @property
    def _subject_groupings(self) -> list[str]:
        """Those whose levels are subjects. Their names and frailties are individual records."""
        columns = set(self._provenance.subject_columns)
        return [grouping_name(g) for g in self._design.structure.groupings if columns.intersection(g)]

    def _without_subjects(self) -> "Posterior":
        design, trace = self._design, self._trace
        private: dict[str, list[str]] = {name: [] for name in self._subject_groupings}
        if not private:
            return self
        state, kept = design.state(), np.ones(len(trace.labels), dtype=bool)
        for component, own in zip(design.groups.components, design.groups.slices, strict=True):
            kept[len(design.parameters) :][own] = component.grouping not in private
        design = Design.restore(design.structure, state | {"groups": state["groups"] | private})
        trimmed = replace(
            trace,
            labels=every_label(design, self._hierarchy),
            draws=trace.draws[..., kept],
            diagnostics={name: values[kept] for name, values in trace.diagnostics.items()},
        )
        fit = type(self)(self.model, design, self._record, trimmed, self._prior, self._sd_prior)
        fit._can_refit = self._can_refit
        return fit

    def _variables(self) -> dict[str, tuple[str, Sequence[str], Floats]]:
        design, hierarchy, constant = self._design, self._hierarchy, constant_rates(self._design)
        coefficients, effects = np.split(self._coefficients, [len(design.parameters)], axis=-1)
        sds, correlations = np.split(self._hyperparameters, [hierarchy.n_sds], axis=-1)
        return {
            "coefficient": ("parameter", design.labels, coefficients),
            "rate": ("transition", list(constant), np.exp(coefficients[..., list(constant.values())])),
            "spread": ("term", hierarchy.sd_labels, sds),
            "correlation": ("pair", hierarchy.pair_labels, correlations),
            "effect": ("group", design.groups.effect_labels(), effects),
            **{b.name: (b.dim, b.labels, self._coefficients[..., b.indices]) for b in hierarchy.blocks},
        }

    def _stored(self, records: bool) -> tuple[Description, Datasets]:
        if not records and (trimmed := self._without_subjects()) is not self:
            return trimmed._stored(records=True)
        groups = self._arviz_groups() | {
            "normal_prior": dataset_of(**(asdict(self._prior) if self._prior else {})),
            "spread_prior": dataset_of(**asdict(self._sd_prior)),
            "diagnostics": dataset_of(**self._trace.diagnostics),
        }
        repeated = [
            block.name for block in self._hierarchy.blocks if block.labels
        ]  # parts of other variables
        groups["posterior"] = without(groups["posterior"], repeated)
        extras = {"settings": self._trace.settings.plain(), "can_refit": self._can_refit}
        return super()._stored(records)[0] | extras, groups


class PriorPredictive(Posterior):
    """Independent draws from a model's prior, to see what it says before the data do."""

    method = "prior"
    _title = "Prior, with default scales based"
    _remarks = ("These are draws from the prior. They are no estimate from the data.",)

    @cached_property
    def idata(self) -> Any:
        """ArviZ's container, with the variables of a posterior in its group `prior`."""
        return arviz_versions.container({"prior": self._arviz_groups()["posterior"]})

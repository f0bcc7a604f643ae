"""What likelihood fits and posteriors have in common: a design, and draws of its coefficients."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arguments import finite_number
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, quoted, warn
from msestimate.core.estimate import Estimate, readable
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL, POISSON
from msestimate.inference.fit.base import Fit
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.model import MultiState
from msestimate.models.multistate.prediction import gompertz_makeham as gompertz
from msestimate.models.multistate.prediction.group_rates import GroupDraws, membership
from msestimate.models.multistate.prediction.rates import NOT_CONVERGED, Draws, FittedRates, Rates
from msestimate.models.multistate.prediction.true_states import true_states
from msestimate.observations.panel.follow_up import NO_CLOSING_ROWS
from msestimate.observations.panel.panel import Panel
from msestimate.observations.provenance import Provenance
from msestimate.observations.sources import Data


@dataclass(frozen=True)
class Record:
    """How the fitting went."""

    loglik: float
    converged: bool
    seed: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    data: Provenance
    family: str = POISSON
    cells: dict[str, dict[str, Any]] = field(default_factory=dict)  # see `dispersion_table`


class Fitted(Fit):
    _title: str
    _remarks: tuple[str, ...] = ()  # what to say beside every result

    def __init__(self, model: MultiState, design: Design, record: Record) -> None:
        self.model, self._design, self._record = model, design, record
        self.loglik, self.converged, self.seed = record.loglik, record.converged, record.seed
        self.notes, self.warnings = record.notes, record.warnings

    @property
    @abstractmethod
    def _centre(self) -> Floats:
        """The coefficients of `loglik`."""

    @property
    @abstractmethod
    def _draws(self) -> Draws: ...

    @property
    def _group_draws(self) -> GroupDraws:
        raise NotImplementedError  # only a fit that can be hierarchical is asked

    @property
    def aic(self) -> float:
        """It is NaN for a hierarchical model, whose pooled effects are no whole number of parameters."""
        if self.model._structure.pooled_terms:
            return math.nan
        dispersions = len(self._record.cells) if self.family == NEGATIVE_BINOMIAL else 0
        return 2 * (len(self._design.parameters) + dispersions - self.loglik)

    @property
    def family(self) -> str:
        """The law of the events in any exposures."""
        return self._record.family

    @property
    def deviance(self) -> float:
        """The deviance of the exposures, summed over transitions."""
        return float(self.dispersion()["deviance"].sum())

    def dispersion(self) -> pd.DataFrame:
        """For each transition of the exposures: cells, degrees of freedom, deviance, Pearson's dispersion, α.

        The variance of a cell's events is μ + αμ², so α is zero except in the negative binomial family.
        """
        if not self._record.cells:
            raise ModelError(
                "Deviance and dispersion are those of a fit to Exposures, and this fit had none."
            )
        table = pd.DataFrame.from_dict(self._record.cells, orient="index")
        return table.drop(columns="overdispersed").rename_axis("transition")

    def gompertz_makeham(
        self,
        *,
        time: float = 0,
        covariates: Mapping[str, Any] | None = None,
        groups: str | Mapping[str, str] | None = None,
    ) -> Estimate:
        """One person's rates as γ + 10^(α·age + β), by transition and parameter: "gamma", "alpha", "beta".

        It has the transitions with ``makeham(age)``, and those with plain ``age``, whose γ is zero.
        """
        members = self._members(covariates, {}, groups)
        if len(members) > 1:
            raise ModelError("A mixture of groups has no such form. Name a group, or pass groups='new'.")
        assert isinstance(members[0][1], FittedRates)
        return gompertz.estimate(self._design, members[0][1], finite_number(time, "`time`"))

    def misclassification(self) -> Estimate:
        """The chance of each record in each true state, labelled as in "mild -> well"."""
        errors, states = self.model._structure.hidden.errors, self.model.states
        if not errors:
            raise ModelError("The model has no `misclassified`, so every record is taken as true.")
        pairs = sorted(
            {(states.index(true), states.index(s)) for true, recorded in errors for s in (true, recorded)}
        )
        table = self._design.chances.records(self._draws.coefficients[:, self._design.odds])
        labels = [f"{states[true]} -> {states[recorded]}" for true, recorded in pairs]
        return self._chance(table[:, *np.transpose(pairs)], "misclassification", {"true -> recorded": labels})

    def first_states(self) -> Estimate:
        """The chance of each true state at a first row that is not marked certain."""
        if not self._design.openings[0]:
            raise ModelError("Every first row was certain, so the fit has no distribution of first states.")
        table = self._design.chances.first_states(self._draws.coefficients[:, self._design.odds])
        return self._chance(
            table[:, self.model._structure.graph.live],
            "first_states",
            {"state": list(self.model.live_states)},
        )

    def decode(self, panel: Panel) -> pd.DataFrame:
        """For each row of a panel: the state on the likeliest path, and each state's probability.

        Both use all the subject's rows, earlier and later, and the coefficients of `loglik`.
        """
        return true_states(self._design, self._centre, panel)

    def _chance(self, values: Floats, name: str, coords: dict[str, list[str]]) -> Estimate:
        doubts = [w for w in self.warnings if "odds" in w] + ([] if self.converged else [NOT_CONVERGED])
        return Estimate(
            values, self._draws.ensemble, name=name, coords=coords, notes=(*self._remarks, *doubts)
        )

    @property
    def observed(self) -> dict[str, tuple[float, float]]:
        seen = self._design.variables
        return {clock: (seen[clock].low, seen[clock].high) for clock in self._design.clocks}

    def score(self, data: Data) -> float:
        likelihood = Likelihood.under(self._design, data)
        self._check_scorable(likelihood)
        cells = self._record.cells
        if self.family == NEGATIVE_BINOMIAL and not set(likelihood.kinds) <= set(cells):
            raise ModelError(f"The fit has a dispersion only for {quoted(cells)}. Score cells of those.")
        alpha = np.array([cells[kind]["alpha"] if kind in cells else 0.0 for kind in likelihood.kinds])
        return scored(likelihood.dispersed(alpha=alpha), self._centre)

    def _check_scorable(self, likelihood: Likelihood) -> None:
        """Warn if the score rests on coefficients that the fit left open."""

    def _rates(self, covariates: object, holds: Mapping[str, object]) -> Rates:
        return FittedRates(
            self._design, self._draws, covariates, holds, converged=self.converged, notes=self._remarks
        )

    def _members(
        self, covariates: object, holds: Mapping[str, object], groups: object
    ) -> list[tuple[float, Rates]]:
        if not self.model.groups:
            return super()._members(covariates, holds, groups)
        person = membership(self._design, self._group_draws, covariates, groups)
        rates = partial(
            FittedRates, self._design, self._draws, person.covariates, holds, converged=self.converged
        )
        notes = (*self._remarks, *person.notes)
        return [(weight, rates(effects=effects, notes=notes)) for weight, effects in person.shifts]

    def __repr__(self) -> str:
        figures = {"-2 log L": -2 * self.loglik, "AIC": self.aic}
        measures = [f"{name} = {value:.3f}" for name, value in figures.items() if not math.isnan(value)]
        verdict = "" if self._remarks else ": converged" if self.converged else ": NOT CONVERGED"
        lines = [
            f"{self._title} on {self._record.data.describe()}{verdict}",
            *([", ".join(measures)] if measures else []),
            "Coefficients of the log rates, with 95% intervals:",
            self.summary().to_string(float_format=readable, index_names=False),
            *gompertz.lines(self._design, self._draws),
        ]
        return "\n".join(
            [*lines, *(f"Note: {n}" for n in self.notes), *(f"Warning: {w}" for w in self.warnings)]
        )


def scored(likelihood: Likelihood, coefficients: Floats) -> float:
    """The log-likelihood on steps that are short enough."""
    refined, warnings = likelihood.refined(coefficients)
    for warning in (*likelihood.evidence.provenance.warnings, *warnings):
        if not warning.endswith(NO_CLOSING_ROWS):  # that biases a fit, but one death can be scored
            warn(warning)
    return refined.value(coefficients)

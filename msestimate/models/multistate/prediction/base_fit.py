"""What likelihood fits and posteriors have in common: a design, and draws of its coefficients."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from copy import copy
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arguments import finite_number
from msestimate.core.arrays import Floats
from msestimate.core.clocks import CLOCKS, Clock
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, quoted, warn
from msestimate.core.estimate import Estimate, readable
from msestimate.core.phases import Phases
from msestimate.inference.diagnostics.protocols import GeneratingModel
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL
from msestimate.inference.fit.description import Exhibit, FitDescription
from msestimate.inference.fit.estimated_fit import ParametricFit
from msestimate.inference.fit.protocols import Rates
from msestimate.inference.fit.saving import Datasets, Description
from msestimate.inference.fitting_record import Record
from msestimate.models.multistate.design.cells_needed import needs_of
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.model_tables import BASE
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.prediction import gompertz_makeham as gompertz
from msestimate.models.multistate.prediction.group_rates import GroupDraws, membership
from msestimate.models.multistate.prediction.rates import NOT_CONVERGED, Draws, FittedRates
from msestimate.models.multistate.prediction.true_states import true_states
from msestimate.models.multistate.replication.fitted_generating_model import FittedGeneratingModel
from msestimate.models.multistate.specification import Specification
from msestimate.observations.data_type import Data
from msestimate.observations.declared_clocks import STANDS_STILL
from msestimate.observations.experience.cells.grids import Needs
from msestimate.observations.panel.follow_up import NO_CENSORED_SUBJECTS
from msestimate.observations.panel.panel import Panel
from msestimate.observations.provenance import Provenance

COEFFICIENTS_CAPTION = "Coefficients of the log rates, in the data's own units"


class Fitted(ParametricFit):
    model: Specification
    _holds_clocks = True
    _title: str
    _remarks: tuple[str, ...] = ()  # what to say beside every result

    def __init__(self, model: Specification, design: Design, record: Record) -> None:
        super().__init__(model._with_structure(design.structure), record)
        self._design = design

    @property
    def _provenance(self) -> Provenance:
        assert self._record.data is not None  # only given parameters have none
        return self._record.data

    @property
    def _elimination_periods(self) -> tuple[float, ...]:
        return self._record.data.elimination if self._record.data else ()

    @property
    def _phases(self) -> Phases:
        return self._design.structure.phases

    @property
    def _clocks(self) -> Mapping[str, Clock]:
        return {name: clock for name, clock in self._design.structure.clocks.items() if name not in CLOCKS}

    @cached_property
    def _ensemble(self) -> Ensemble:
        return self._draws.ensemble

    @property
    def _dispersed_cells(self) -> Mapping[str, Mapping[str, Any]] | None:
        """The rows of `dispersion`, if their α is part of the likelihood."""
        return self._record.cells if self.family == NEGATIVE_BINOMIAL else None

    @property
    def _estimated(self) -> float:
        if self._design.structure.pooled_terms:
            return math.nan
        return len(self._design.parameters) + len(self._dispersed_cells or ())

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

    def table_ratios(self) -> Estimate:
        """Actual over expected: the multiple of each `base` table whose formula is ``"~ 1"``."""
        positions = self._plain_multiples
        if not positions:
            raise ModelError(
                "No transition has a `base` and the formula '~ 1'. See `summary` for any others."
            )
        draws, ratios = self._draws, {}
        for name, (part, parameter) in positions.items():
            ratios[name] = np.exp(draws.coefficients[:, parameter])
            if draws.flatness and draws.boundary_rates is not None and draws.flatness.vanished[part]:
                ratios[name] = draws.boundary_rates[:, part]
        notes = (*self._remarks, *([] if self.converged else [NOT_CONVERGED]))
        values, coords = np.column_stack(list(ratios.values())), {"transition": list(ratios)}
        return Estimate(values, draws.ensemble, name="table_ratios", coords=coords, notes=notes)

    @property
    def _plain_multiples(self) -> dict[str, tuple[int, int]]:
        """By transition whose rate is one multiple of a table: its part, and the coefficient of that."""
        design, structure = self._design, self._design.structure
        return {
            name: (design.parts.index(name), i)
            for i, parameter in enumerate(design.parameters)
            for name in parameter.transitions
            if name in structure.only_intercepts and BASE in structure.tables_of(name)
        }

    def misclassification(self) -> Estimate:
        """The probability of each record in each true state, labelled as in "mild -> well"."""
        errors, states = self.model._structure.hidden.errors, self.model.states
        if not errors:
            raise ModelError("The model has no `misclassified`, so every record is taken as true.")
        pairs = sorted(
            {(states.index(true), states.index(s)) for true, recorded in errors for s in (true, recorded)}
        )
        table = self._design.hidden_probabilities.records(self._draws.coefficients[:, self._design.odds])
        labels = [f"{states[true]} -> {states[recorded]}" for true, recorded in pairs]
        return self._probabilities(
            table[:, *np.transpose(pairs)], "misclassification", {"true -> recorded": labels}
        )

    def first_states(self) -> Estimate:
        """The probability of each true state at a first row that is not marked certain."""
        if not self._design.openings[0]:
            raise ModelError("Every first row was certain, so the fit has no distribution of first states.")
        table = self._design.hidden_probabilities.first_states(self._draws.coefficients[:, self._design.odds])
        return self._probabilities(
            table[:, self.model._structure.graph.live],
            "first_states",
            {"state": list(self.model.live_states)},
        )

    def decode(self, panel: Panel) -> pd.DataFrame:
        """For each row of a panel: the state on the likeliest path, and each state's probability.

        Both use all the subject's rows, earlier and later, and the coefficients of `loglik`.
        """
        return true_states(self._design, self._centre, panel)

    def _probabilities(self, values: Floats, name: str, coords: dict[str, list[str]]) -> Estimate:
        cautions = [w for w in self.warnings if "odds" in w] + ([] if self.converged else [NOT_CONVERGED])
        return Estimate(
            values, self._draws.ensemble, name=name, coords=coords, notes=(*self._remarks, *cautions)
        )

    @property
    def observed(self) -> dict[str, tuple[float, float]]:
        seen = self._design.variables
        return {clock: seen[clock].covered for clock in self._design.clocks}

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

    @property
    def _cautions(self) -> tuple[str, ...]:
        """What to say beside every prediction."""
        return (*self._remarks, *(warning for warning in self.warnings if STANDS_STILL in warning))

    def _rates(self, covariates: object, holds: Mapping[str, object]) -> Rates:
        return FittedRates(
            self._design, self._draws, covariates, holds, converged=self.converged, notes=self._cautions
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
        notes = (*self._cautions, *person.notes)
        return [(weight, rates(effects=effects, notes=notes)) for weight, effects in person.shifts]

    def _needs(self) -> Mapping[str, Needs]:
        return needs_of(self._design.structure)

    def _without_trend_risk(self) -> "Fitted | None":
        if not self._draws.futures:
            return None
        steady = copy(self)
        vars(steady)["_draws"] = replace(self._draws, futures=())  # in place of the cached property
        return steady

    def _generating_model(self, source: Any) -> GeneratingModel:
        return FittedGeneratingModel(
            self._design,
            self._centre,
            self._draws.coefficients[int(self._draws.has_mle) :],
            self._group_draws.effects if self._design.groups.size else None,
            family=self._record.family,
            cells=self._record.cells,
            fingerprint=self._provenance.fingerprint,
        )

    def _description(self) -> FitDescription:
        usual, hidden = super()._description(), []
        if self._design.structure.hidden.errors:
            hidden.append(
                Exhibit("Misclassification (true -> recorded)", self.misclassification, "misclassification")
            )
            if self._design.openings[0]:
                hidden.append(
                    Exhibit("True state at an uncertain first row", self.first_states, "first_states")
                )
        ratios = [Exhibit("Actual over expected, on each base table", self.table_ratios, "table_ratios")]
        return replace(
            usual,
            model=self.model._description(),
            row_name="coefficient" if self._design.parameters else "",
            summary_caption=COEFFICIENTS_CAPTION,
            exhibits=(*ratios * bool(self._plain_multiples), *hidden, *usual.exhibits),
            gompertz_makeham=any("makeham" in text for text in self.model.formulas.values()),
        )

    def _stored(self, records: bool) -> tuple[Description, Datasets]:
        description = {
            "model": self.model._arguments(),
            "design": self._design.state(),
            "parameters": self._design.labels,
            "record": asdict(self._record),
        }
        return description, {}

    def __repr__(self) -> str:
        if not self._design.parameters:
            return self._with_remarks(*self._heading(self._title, judged=False), repr(self.model))
        return self._with_remarks(
            *self._heading(self._title, judged=not self._remarks),
            "Coefficients of the log rates, with 95% intervals:",
            self.summary().to_string(float_format=readable, index_names=False),
            *gompertz.lines(self._design, self._draws),
        )


def scored(likelihood: Likelihood, coefficients: Floats) -> float:
    """The log-likelihood on steps that are short enough."""
    refined, warnings = likelihood.refined(coefficients)
    for warning in (*likelihood.model_data.provenance.warnings, *warnings):
        if not warning.endswith(NO_CENSORED_SUBJECTS):  # that biases a fit, but one death can be scored
            warn(warning)
    return refined.value(coefficients)

"""A maximum-likelihood fit."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from msestimate.core.arrays import Floats
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, warn
from msestimate.core.estimate import Estimate, tail_of
from msestimate.inference.comparison.protocols import EstimatedFit, Nesting, Relation, UnitTerms
from msestimate.inference.comparison.validation_units import Partition
from msestimate.inference.fit.description import FitDescription
from msestimate.inference.fit.protocols import Rates
from msestimate.inference.fit.saving import Datasets, Description, dataset_of
from msestimate.inference.fitting_record import Record
from msestimate.inference.intervals.bootstrap_record import Resamples
from msestimate.inference.intervals.likelihood_surface import LikelihoodSurface
from msestimate.inference.parameter_table import BOUNDARY, OK, UNBOUNDED
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.mle.asymptotic_normal import ZERO, AsymptoticNormal, zero_rate_draws
from msestimate.models.multistate.mle.nesting import nesting
from msestimate.models.multistate.mle.normality_warnings import after_bootstrap
from msestimate.models.multistate.mle.objective import likelihood_at
from msestimate.models.multistate.mle.refits import Refits
from msestimate.models.multistate.mle.sandwich import is_surveyed
from msestimate.models.multistate.pointwise.unit_terms import MultiStateTerms
from msestimate.models.multistate.prediction.base_fit import Fitted
from msestimate.models.multistate.prediction.identifiability import statuses
from msestimate.models.multistate.prediction.rates import Draws, FittedRates
from msestimate.models.multistate.specification import Specification
from msestimate.observations.data_type import Data


class LikelihoodFit(Fitted):
    """The estimate, with draws from its asymptotic normal distribution or from a bootstrap."""

    method = "mle"
    _title = "Maximum-likelihood fit"

    def __init__(
        self,
        model: Specification,
        design: Design,
        record: Record,
        asymptotic: AsymptoticNormal,
        sample: tuple[Floats, Floats] | None = None,
        glms: Mapping[str, Any] | None = None,
    ) -> None:
        """A bootstrap brings its `sample`. So does a loaded fit, so as not to depend on SciPy's generator."""
        super().__init__(model, design, record)
        self._asymptotic, self._stored_sample, self._glms = asymptotic, sample, glms

    @property
    def glm(self) -> dict[str, Any]:
        """statsmodels' result for each transition of a fit to exposures. Those that share terms share one."""
        if self._glms is None:
            raise ModelError(
                "A saved fit holds no cells, so it has no statsmodels result. Fit the model again."
            )
        if not self._glms:
            raise ModelError(
                "No transition of this fit is a GLM. That takes Exposures alone, without `shares`, makeham "
                "or `background`, coefficients whose status is 'ok', and columns that are far from collinear."
            )
        return dict(self._glms)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient of the log rates: its estimate, standard error (sd) and interval.

        The status is "ok", "boundary" (the rate is zero, and `upper` is the log of its one-sided 95% bound),
        "unbounded" or "unidentified". What the data do not determine is NaN. After `bootstrap`, the sd and
        the interval are those of the refits.
        """
        flatness, parameters = self._asymptotic.flatness, self._design.parameters
        status = np.array(statuses(self._design, flatness))
        estimate = np.where(status == OK, self._asymptotic.mle, np.nan)
        interval = self._bootstrap_interval(level) if self.resamples else self._normal_interval(level)
        sd, lower, upper = np.where(status == OK, interval, np.nan)
        if flatness is not None:
            estimate = np.where(status == UNBOUNDED, np.copysign(np.inf, flatness.drift), estimate)
            for i in np.flatnonzero(status == BOUNDARY).tolist():
                estimate[i], upper[i] = -np.inf, np.log(flatness.bounds[list(parameters[i].parts)].min())
            lower[estimate == -np.inf], upper[estimate == np.inf] = -np.inf, np.inf
        columns = {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper, "status": status}
        return pd.DataFrame(columns, index=pd.Index(self._design.labels, name="parameter"))

    def covariance(self) -> pd.DataFrame:
        """The inverse of the observed information, or the covariance of a bootstrap's refits.

        It is NaN for coefficients whose status is not "ok", and for those that ran to infinity in a refit.
        """
        identified, root = (
            np.array(statuses(self._design, self._asymptotic.flatness)) == OK,
            self._asymptotic.root,
        )
        if self.resamples:
            refits = self._sample[0]
            root = (refits - refits.mean(axis=0)).T / np.sqrt(len(refits) - 1)
            identified &= [label not in self.resamples.limits for label in self._design.labels]
        root = np.where(identified[:, None], root, np.nan)
        return pd.DataFrame(root @ root.T, index=self._design.labels, columns=self._design.labels)

    def _normal_interval(self, level: float) -> Floats:
        """The standard errors, the lower ends and the upper ends."""
        mle, sd, tail = self._asymptotic.mle, np.sqrt(np.diag(self.covariance())), tail_of(level)
        lower, upper = mle + np.outer([1, -1], ndtri(tail) * sd)
        for i, parameter in enumerate(self._design.parameters):
            if parameter.is_makeham and not np.isnan(sd[i]):
                lower[i], upper[i] = np.quantile(self._sample[0][:, i], [tail, 1 - tail])
                lower[i] = lower[i] if lower[i] > mle[i] + ZERO / 2 else -np.inf
        return np.array([sd, lower, upper])

    def _bootstrap_interval(self, level: float) -> Floats:
        """The same from the refits. Those that ran to infinity stopped somewhere on the way."""
        assert self.resamples is not None
        labels, ordered = self._design.labels, np.sort(self._sample[0], axis=0)
        for label, (fell, rose) in self.resamples.limits.items():
            column = ordered[:, labels.index(label)]
            column[:fell], column[len(column) - rose :] = -np.inf, np.inf
        refits = Estimate(ordered, Ensemble("", len(ordered)), name="", coords={"parameter": labels})
        return refits.summary(level)[["sd", "lower", "upper"]].to_numpy().T

    @property
    def _centre(self) -> Floats:
        return self._asymptotic.mle

    @cached_property
    def _sample(self) -> tuple[Floats, Floats]:
        return self._stored_sample or self._asymptotic.sample()

    @cached_property
    def _draws(self) -> Draws:
        coefficients, boundary_rates = self._sample
        if not coefficients.size:
            return Draws(coefficients)
        at_mle = np.zeros((1, boundary_rates.shape[1]))
        every = np.vstack([self._asymptotic.mle, coefficients])
        return Draws(every, True, self._asymptotic.flatness, np.vstack([at_mle, boundary_rates]))

    def _rates(self, covariates: object, holds: Mapping[str, object]) -> Rates:
        notes = (*self._cautions, *(self.resamples.remarks() if self.resamples else ()))
        return FittedRates(
            self._design, self._draws, covariates, holds, converged=self.converged, notes=notes
        )

    def _check_scorable(self, likelihood: Likelihood) -> None:
        other = likelihood.model_data.provenance.fingerprint != self._provenance.fingerprint
        if self._asymptotic.flatness is not None and other:
            warn(
                "The fit has rates at zero or coefficients that its data left open, so its score on other "
                "data depends on where the optimiser stopped. Simplify the model, or use `sample`."
            )

    def _unit_terms(self, partition: Partition, relation: Relation) -> UnitTerms:
        identified = self._asymptotic.flatness is None
        return MultiStateTerms(
            self._design, self._centre, self._dispersed_cells, partition, relation, identified=identified
        )

    def _nesting(self, smaller: EstimatedFit) -> Nesting | None:
        if not isinstance(smaller, LikelihoodFit):
            return None
        return nesting(smaller._design, self._design, self._asymptotic.flatness)

    def _description(self) -> FitDescription:
        return replace(super()._description(), bootstrapped=bool(self.resamples))

    def _stored(self, records: bool) -> tuple[Description, Datasets]:
        asymptotic, (draws, boundary_rates) = self._asymptotic, self._sample
        groups = {
            "asymptotic": dataset_of(
                optimum=asymptotic.mle, root=asymptotic.root, draws=draws, stand_ins=boundary_rates
            )
        }
        if asymptotic.flatness:
            groups["flatness"] = dataset_of(**asdict(asymptotic.flatness))
        return super()._stored(records)[0], groups

    def _require_coefficients(self) -> None:
        if not self._design.parameters:
            raise ModelError("The model takes its tables as they are, so it has nothing to estimate again.")

    def _surface(self, data: Data) -> LikelihoodSurface:
        self._require_coefficients()
        likelihood, surface = likelihood_at(self._design, self._record, self._centre, data)
        if is_surveyed(likelihood):
            raise ModelError("Survey weights give no likelihood to profile. Use `bootstrap`.")
        return surface

    def _with_draws(self, coefficients: Floats) -> "LikelihoodFit":
        """The estimate stays, so that a reserve is charged the same premium at all coefficients."""
        sample = coefficients, np.zeros((len(coefficients), 0))
        return LikelihoodFit(self.model, self._design, self._record, self._asymptotic, sample)

    def _refitter(self, data: Data) -> Refits:
        self._require_coefficients()
        return Refits.of(self._design, self._record, self._asymptotic, data)

    def _with_refits(
        self, refits: Refits, points: Floats, resamples: Resamples, warnings: list[str]
    ) -> "LikelihoodFit":
        uniform = np.random.default_rng(resamples.seed).random((len(points), len(self._asymptotic.bounds)))
        deviations, boundary_rates = zero_rate_draws(uniform, self._asymptotic.bounds, refits.pulls)
        asymptotic = replace(self._asymptotic, draws=len(points))
        notes, kept = after_bootstrap(self.notes, self.warnings)
        record = replace(self._record, notes=(*notes, *resamples.notes()), warnings=(*kept, *warnings))
        return LikelihoodFit(
            self.model, self._design, record, asymptotic, (points + deviations, boundary_rates), self._glms
        )

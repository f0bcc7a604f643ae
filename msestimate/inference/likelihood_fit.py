"""A maximum-likelihood fit."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from msestimate.actuarial.estimate import tail_of
from msestimate.arrays import Floats
from msestimate.errors import ModelError, warn
from msestimate.inference.asymptotic import ZERO, AsymptoticLaw
from msestimate.inference.fitted import Fitted, Record
from msestimate.inference.rates import Draws
from msestimate.inference.verdicts import BOUNDARY, OK, UNBOUNDED, statuses
from msestimate.models.design import Design
from msestimate.models.likelihood import Likelihood
from msestimate.models.multistate import MultiState


class LikelihoodFit(Fitted):
    """The optimum, and draws from its asymptotic normal law."""

    method = "mle"
    _title = "Maximum-likelihood fit"

    def __init__(
        self,
        model: MultiState,
        design: Design,
        record: Record,
        law: AsymptoticLaw,
        sample: tuple[Floats, Floats] | None = None,
        glms: Mapping[str, Any] | None = None,
    ) -> None:
        """A loaded fit brings its `sample`, so that its results do not depend on SciPy's generator."""
        super().__init__(model, design, record)
        self._law, self._stored_sample, self._glms = law, sample, glms

    @property
    def glm(self) -> dict[str, Any]:
        """statsmodels' result for each transition of a fit to exposures. Those that share terms share one."""
        if self._glms is None:
            raise ModelError(
                "A saved fit holds no cells, so it has no statsmodels result. Fit the model again."
            )
        if not self._glms:
            raise ModelError(
                "No transition of this fit is a GLM. That takes Exposures alone, without `shares` or "
                "makeham, coefficients whose status is 'ok', and columns that are far from collinear."
            )
        return dict(self._glms)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient of the log rates: its estimate, standard error (sd) and interval.

        The status is "ok", "boundary" (the rate is zero, and `upper` is the log of its one-sided 95% bound),
        "unbounded" or "unidentified". What the data do not determine is NaN.
        """
        flatness, parameters = self._law.flatness, self._design.parameters
        status = np.array(statuses(self._design, flatness))
        estimate = np.where(status == OK, self._law.optimum, np.nan)
        sd = np.sqrt(np.diag(self.covariance()))
        lower, upper = estimate + np.outer([1, -1], ndtri(tail_of(level)) * sd)
        for i in (i for i, parameter in enumerate(parameters) if parameter.is_makeham and status[i] == OK):
            lower[i], upper[i] = np.quantile(self._sample[0][:, i], [tail_of(level), 1 - tail_of(level)])
            lower[i] = lower[i] if lower[i] > estimate[i] + ZERO / 2 else -np.inf
        if flatness is not None:
            estimate = np.where(status == UNBOUNDED, np.copysign(np.inf, flatness.drift), estimate)
            for i in np.flatnonzero(status == BOUNDARY).tolist():
                estimate[i], upper[i] = -np.inf, np.log(flatness.bounds[list(parameters[i].parts)].min())
            lower[estimate == -np.inf], upper[estimate == np.inf] = -np.inf, np.inf
        columns = {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper, "status": status}
        return pd.DataFrame(columns, index=pd.Index(self._design.labels, name="parameter"))

    def covariance(self) -> pd.DataFrame:
        """The inverse of the observed information. It is NaN for coefficients whose status is not "ok"."""
        firm = np.array(statuses(self._design, self._law.flatness)) == OK
        root = np.where(firm[:, None], self._law.root, np.nan)
        return pd.DataFrame(root @ root.T, index=self._design.labels, columns=self._design.labels)

    @property
    def _centre(self) -> Floats:
        return self._law.optimum

    @cached_property
    def _sample(self) -> tuple[Floats, Floats]:
        return self._stored_sample or self._law.sample()

    @cached_property
    def _draws(self) -> Draws:
        coefficients, stand_ins = self._sample
        at_optimum = np.zeros((1, stand_ins.shape[1]))
        every = np.vstack([self._law.optimum, coefficients])
        return Draws(every, True, self._law.flatness, np.vstack([at_optimum, stand_ins]))

    def _check_scorable(self, likelihood: Likelihood) -> None:
        other = likelihood.evidence.provenance.fingerprint != self._record.data.fingerprint
        if self._law.flatness is not None and other:
            warn(
                "The fit has rates at zero or coefficients that its data left open, so its score on other "
                "data depends on where the optimiser stopped. Simplify the model, or use `sample`."
            )

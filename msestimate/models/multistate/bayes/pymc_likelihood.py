"""A model's likelihood inside a user's own PyMC model."""

from typing import Any

import numpy as np
import xarray as xr

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices, quoted
from msestimate.inference.bayes import arviz_versions
from msestimate.inference.bayes.trace import Trace
from msestimate.inference.dispersion import POISSON
from msestimate.inference.mle.optimiser import quasi_newton
from msestimate.inference.settings import Settings
from msestimate.models.multistate.bayes.estimation_setup import refuse_surveys
from msestimate.models.multistate.bayes.posterior import Posterior
from msestimate.models.multistate.bayes.sampling import STEPS_TOO_LONG, recorded, refined_at_draws
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.mle.objective import standardised
from msestimate.models.multistate.priors.default_prior import default_prior
from msestimate.models.multistate.priors.random_effect_priors import SdPrior
from msestimate.models.multistate.pymc_model.observations import MultiStateObservations
from msestimate.models.multistate.specification import Specification
from msestimate.observations.data_type import Data

_RECORDED = "coefficient"


class PyMCLikelihood:
    """The likelihood of some data, for priors that you write. Get one from `model.likelihood(data)`.

    Coefficients are those of `parameters`, in the units of the data. Columns may be collinear, as in
    ``~ 0 + C(region) + C(district)``, since your priors can tell them apart.
    """

    def __init__(self, model: Specification, data: Data) -> None:
        if model._structure.pooled_terms or model._statements:
            raise ModelError(
                "Your model gives all the priors, so this one can have no `priors`, group term or s(...). "
                "Use `to_pymc`, or write C(group) or bs(age) and pool those coefficients in your model."
            )
        self._model, self._likelihood = model, Likelihood.of(model._structure, data)
        refuse_surveys(self._likelihood)
        prior = default_prior(self._likelihood, collinear=True)
        mode = quasi_newton(standardised(self._likelihood, prior), np.zeros(len(prior.centre)), penalty=1.0)
        self._start = prior.coefficients(mode)
        self._likelihood, _ = self._likelihood.refined(self._start)
        self._observations = MultiStateObservations(self._likelihood, data)

    @property
    def parameters(self) -> list[str]:
        """The labels of the coefficients, in order."""
        return self._likelihood.design.labels

    @property
    def start(self) -> Floats:
        """Coefficients that fit the data well, for an initial value."""
        return self._start.copy()

    def observe(self, coefficients: Any, *, name: str = _RECORDED) -> Any:
        """Inside ``with pm.Model()``, add the log-likelihood of a vector, which the trace keeps as `name`."""
        arviz_versions.load_arviz()
        import pymc as pm
        import pytensor.tensor as pt

        from msestimate.inference.bayes.graph.likelihood_op import token_of, total

        vector, n = pt.as_tensor_variable(coefficients), len(self.parameters)
        if vector.ndim != 1 or vector.type.shape[0] not in (None, n):
            raise ModelError(f"`coefficients` must be one vector of {n}, for {quoted(self.parameters)}.")
        vector, dim = pt.specify_shape(vector.astype("float64"), n), f"{name}_parameter"
        pm.modelcontext(None).add_coord(dim, self.parameters)
        pm.Deterministic(name, vector, dims=dim)
        return pm.Potential(f"{name}_loglik", total(vector, token_of(self._observations)))

    def to_fit(self, idata: Any, *, name: str = _RECORDED) -> Posterior:
        """The draws of `pm.sample` as a fit, judged by the same rules of convergence as any other."""
        posterior = getattr(idata, "posterior", None)
        if posterior is None or name not in posterior.data_vars:
            found = () if posterior is None else posterior.data_vars
            raise ModelError(
                f"The trace's posterior has no {name!r}. Call `observe` first. {choices(name, found)}"
            )
        draws = posterior[name].transpose("chain", "draw", ...)
        labels = draws.coords.get(f"{name}_parameter")
        if labels is None or labels.to_numpy().tolist() != self.parameters:
            raise ModelError(
                f"{name!r} was not recorded by this likelihood's `observe`. Pass the trace that was."
            )
        values = draws.to_numpy().astype(float)
        settings = Settings.of(0, values.shape[1], None, len(values), None)
        statistics = xr.Dataset()
        if hasattr(idata, "sample_stats") and "diverging" in idata.sample_stats.data_vars:
            statistics["diverging"] = ("chain", "draw"), idata.sample_stats["diverging"].to_numpy()
        trace = Trace.diagnosed(self.parameters, values, statistics, settings)
        finer, stepping = refined_at_draws(self._likelihood, values)
        stepping = stepping or ([] if finer is self._likelihood else [STEPS_TOO_LONG])
        notes = ["The draws come from the user's own PyMC model, with its priors."]
        record = recorded(finer, trace, POISSON, not trace.faults, notes, [*trace.warnings, *stepping])
        return Posterior(self._model, finer.design, record, trace, None, SdPrior(np.zeros(0), np.zeros(0)))

    def __repr__(self) -> str:
        heading = f"Likelihood of {self._likelihood.model_data.provenance.describe()}, with the coefficients"
        return "\n  ".join([heading, *self.parameters])

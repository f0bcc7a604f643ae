"""Making a multi-state fit again from the contents of a saved file."""

import numpy as np
import xarray as xr

from msestimate.inference.bayes.trace import Trace
from msestimate.inference.fit.posterior import without
from msestimate.inference.fit.saving import Datasets, Description, arrays_of
from msestimate.inference.fitting_record import Record
from msestimate.inference.settings import Settings
from msestimate.models.multistate.bayes.approximate_posterior import ApproximatePosterior
from msestimate.models.multistate.bayes.posterior import Posterior, PriorPredictive, every_label, hierarchy_of
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.mle.asymptotic_normal import AsymptoticNormal
from msestimate.models.multistate.mle.likelihood_fit import LikelihoodFit
from msestimate.models.multistate.model import MultiState
from msestimate.models.multistate.prediction.base_fit import Fitted
from msestimate.models.multistate.prediction.identifiability import Flatness
from msestimate.models.multistate.priors.default_prior import Prior
from msestimate.models.multistate.priors.random_effect_priors import SdPrior

_POSTERIORS = {kind.method: kind for kind in (Posterior, ApproximatePosterior, PriorPredictive)}
_VARIABLES = ("coefficient", "effect", "spread", "correlation")  # in the order of a trace


def restore_multistate(header: Description, groups: Datasets) -> Fitted:
    model = MultiState(**header["model"])
    design = Design.restore(model._structure, header["design"])
    if design.labels != header["parameters"]:
        raise ValueError("its coefficients do not match its formulas")
    record = Record.restored(header["record"])
    if header["method"] == LikelihoodFit.method:
        return _likelihood_fit(model, design, record, groups)
    found = arrays_of(groups["posterior"])
    trace = Trace(
        every_label(design, hierarchy_of(design, record)),
        np.concatenate([found[name] for name in _VARIABLES if name in found], axis=-1),
        groups["sample_stats"].drop_encoding(),
        Settings(**header["settings"]),
        arrays_of(groups["diagnostics"]),
        variables=without(groups["posterior"].drop_encoding(), (*_VARIABLES, "rate")),
    )
    fit = _POSTERIORS[header["method"]](model, design, record, trace, *_priors(groups))
    fit._can_refit = fit._can_refit and header.get("can_refit", True)
    return fit


def _likelihood_fit(model: MultiState, design: Design, record: Record, groups: Datasets) -> LikelihoodFit:
    # Empty arrays are not stored, and a model of tables alone has no others.
    empty = {"optimum": np.zeros(0), "root": np.zeros((0, 0)), "draws": np.zeros((1, 0))}
    arrays = arrays_of(groups["asymptotic"]) if design.parameters else empty
    draws = arrays["draws"]
    flatness = Flatness(**arrays_of(groups["flatness"])) if "flatness" in groups else None
    asymptotic = AsymptoticNormal(arrays["optimum"], arrays["root"], flatness, len(draws), record.seed or 0)
    boundary_rates = arrays["stand_ins"] if flatness else np.zeros((len(draws), 0))
    return LikelihoodFit(model, design, record, asymptotic, (draws, boundary_rates))


def _priors(groups: Datasets) -> tuple[Prior | None, SdPrior]:
    normal, sds = arrays_of(groups["normal_prior"]), arrays_of(groups.get("spread_prior", xr.Dataset()))
    none = {"scale": np.zeros(0), "log_sd": np.zeros(0)}
    return Prior(**normal) if normal else None, SdPrior(**sds or none)

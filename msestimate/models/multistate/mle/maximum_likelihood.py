"""Maximum likelihood for a multi-state model."""

from collections.abc import Sequence

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, quoted, warn
from msestimate.core.size_limits import check_limit
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL, POISSON, QUASI, overdispersion_warnings
from msestimate.inference.fitting_record import Record
from msestimate.inference.mle.optimiser import Maximum, best_of_starts, newton, preconditioned_quasi_newton
from msestimate.inference.parameter_table import OK
from msestimate.inference.refitting import made_from
from msestimate.inference.settings import LARGEST_SEED, whole_number
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.models.multistate import dispersion
from msestimate.models.multistate.design.phase_order import Ordering
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.likelihood.time_at_risk import AtRisk
from msestimate.models.multistate.mle.asymptotic_normal import DEFAULT_DRAWS, AsymptoticNormal
from msestimate.models.multistate.mle.flat_directions import examine
from msestimate.models.multistate.mle.glm import fit_glms
from msestimate.models.multistate.mle.likelihood_fit import LikelihoodFit
from msestimate.models.multistate.mle.normality_warnings import approximation_warnings
from msestimate.models.multistate.mle.objective import (
    orderings_of,
    standardised,
    starting_points,
    with_phases_in_order,
)
from msestimate.models.multistate.mle.sandwich import is_surveyed, sandwich_root
from msestimate.models.multistate.prediction import identifiability
from msestimate.models.multistate.prediction.identifiability import Flatness
from msestimate.models.multistate.priors.default_prior import Prior, average_log_parts, default_prior
from msestimate.models.multistate.specification import Specification
from msestimate.observations.data_type import Data

MOST_DRAWS = 1_000_000
_GUIDING_PENALTY = 0.25
_MOST_REFITS = 50
_NOTES = {
    QUASI: "Variances are Poisson's times each transition's dispersion, where that is above 1. "
    "The log-likelihood and AIC are Poisson's.",
    NEGATIVE_BINOMIAL: "Events are negative binomial, with variance μ + αμ². See `dispersion()`.",
    "survey": "Standard errors are sandwich errors, for subjects drawn independently. The log-likelihood is "
    "weighted, so neither it nor AIC can compare models.",
}


def prepare(model: Specification, data: Data, family: str) -> tuple[Likelihood, Prior, str]:
    """The likelihood, its coordinates and the family's name, if the model can be fitted to these data."""
    if model._structure.pooled_terms:
        raise ModelError(
            f"{quoted(model._structure.pooled_terms)} makes the model hierarchical, which `fit` cannot "
            "estimate. Use `sample`, or write C(group) and bs(age) for effects that are not pooled"
            + ", and year for a straight trend" * bool(model._structure.walks)
            + "."
        )
    likelihood = Likelihood.of(model._structure, data)
    return likelihood, default_prior(likelihood), dispersion.read_family(family, likelihood, "fit")


def maximise(
    model: Specification, data: Data, *, seed: int | None, draws: int | None, family: str
) -> LikelihoodFit:
    seed = whole_number(seed, "seed", 0, 0, LARGEST_SEED)
    draws = whole_number(draws, "draws", DEFAULT_DRAWS, 2, MOST_DRAWS)
    with one_blas_thread():
        likelihood, prior, family = prepare(model, data, family)
        if not likelihood.size:
            return made_from(_tables_as_given(model, likelihood, family, seed), data, draws=draws)
        check_limit("drawn_values", draws * likelihood.size, "Ask for fewer draws.")
        ordered = orderings_of(likelihood)
        point = _near_maximum(likelihood, prior, starting_points(prior, ordered))
        likelihood, _ = likelihood.refined(prior.coefficients(point))  # here, so that the coarse one is freed
        likelihood, maximum, stepping_warnings = _find_maximum(likelihood, prior, ordered, point)
        likelihood, maximum, settled = _with_family(likelihood, prior, maximum, family)
        design, (flatness, pulls) = likelihood.design, examine(likelihood, prior, maximum)
        # The symmetric root does not depend on the signs of the eigenvectors, so neither do the draws.
        identified = maximum.directions[:, ~maximum.flat]
        root = identified / np.sqrt(maximum.information[~maximum.flat]) @ identified.T
        if is_surveyed(likelihood):
            root = sandwich_root(likelihood, prior, maximum.point, root)
        converged, sound = (
            maximum.converged and settled,
            np.array(identifiability.statuses(design, flatness)) == OK,
        )
        mle, glms = fit_glms(likelihood, prior.coefficients(maximum.point), sound & converged)
        loglik, table = maximum.value, {}
        if likelihood.exposure_cells is not None:
            loglik = likelihood.dispersed(cell_weights=np.ones(len(likelihood.kinds))).value(mle)
            table = dispersion.dispersion_table(likelihood, mle, dispersion.parameters_used(likelihood))

    provenance = likelihood.model_data.provenance
    warnings = (
        *provenance.warnings,
        *([] if converged else [identifiability.NOT_CONVERGED]),
        *stepping_warnings,
        *identifiability.flatness_warnings(design, flatness),
        *approximation_warnings(likelihood, prior, maximum, flatness, root),
        *(overdispersion_warnings(table, "fit") if family == POISSON else []),
    )
    for warning in warnings:
        warn(warning)
    notes = (
        *provenance.notes,
        *(
            note
            for about, note in _NOTES.items()
            if about == family or (about == "survey" and is_surveyed(likelihood))
        ),
        *(["The model's `priors` play no part in maximum likelihood."] if model._statements else []),
        *([f"Intervals of results rest on only {draws} draws, so they are rough."] if draws < 1000 else []),
    )
    record = Record(loglik, converged, seed, notes, warnings, provenance, family, table)
    asymptotic = AsymptoticNormal(
        mle, prior.scale @ root, flatness, draws, seed, _constants(likelihood, flatness), pulls
    )
    return made_from(LikelihoodFit(model, design, record, asymptotic, glms=glms), data, draws=draws)


def _tables_as_given(model: Specification, likelihood: Likelihood, family: str, seed: int) -> LikelihoodFit:
    """The fit of a model whose every formula is "~ 0". It has a likelihood, but nothing to estimate."""
    none, provenance, table = np.zeros(0), likelihood.model_data.provenance, {}
    if family != POISSON:
        likelihood = dispersion.refitted(likelihood, none, family)
    if likelihood.exposure_cells is not None:
        table = dispersion.dispersion_table(likelihood, none, np.zeros(len(likelihood.kinds)))
    for warning in provenance.warnings:
        warn(warning)
    loglik = likelihood.dispersed(cell_weights=np.ones(len(likelihood.kinds))).value(none)
    notes = (*provenance.notes, "The tables are taken as they are, so results have no parameter risk.")
    record = Record(loglik, True, seed, notes, provenance.warnings, provenance, family, table)
    asymptotic = AsymptoticNormal(none, np.zeros((0, 0)), None, 1, seed)
    return LikelihoodFit(model, likelihood.design, record, asymptotic, (np.zeros((1, 0)),) * 2, {})


def _find_maximum(
    likelihood: Likelihood, prior: Prior, ordered: Sequence[Ordering], point: Floats
) -> tuple[Likelihood, Maximum, list[str]]:
    """The maximum near this point, on steps that are short enough there."""
    while True:
        objective = standardised(likelihood, prior)
        maximum = newton(objective, point, _rough_information(likelihood, prior, point))
        maximum = with_phases_in_order(objective, prior, ordered, maximum)
        if not maximum.converged:
            return likelihood, maximum, []
        finer, warnings = likelihood.refined(prior.coefficients(maximum.point))
        if finer is likelihood:
            return likelihood, maximum, warnings
        likelihood, point = finer, maximum.point


def _near_maximum(likelihood: Likelihood, prior: Prior, starts: Sequence[Floats]) -> Floats:
    objective, rough = standardised(likelihood, prior), _rough_information(likelihood, prior, starts[0])
    if rough is None:
        return best_of_starts(objective, starts, penalty=_GUIDING_PENALTY)
    return preconditioned_quasi_newton(objective, starts[0], rough, penalty=_GUIDING_PENALTY)


def _rough_information(likelihood: Likelihood, prior: Prior, point: Floats) -> Floats | None:
    """From the chains' scores, if those speak for all the data and all the coefficients.

    The penalty's share keeps the steps short in directions about which the scores say nothing.
    """
    if likelihood.exposure_cells is not None or likelihood.design.structure.hidden:
        return None
    product = likelihood.outer_product(prior.coefficients(point), prior.scale)
    return product + _GUIDING_PENALTY * np.eye(len(point)) if np.isfinite(product).all() else None


def _with_family(
    likelihood: Likelihood, prior: Prior, maximum: Maximum, family: str
) -> tuple[Likelihood, Maximum, bool]:
    """Estimate the dispersion and the coefficients in turn. Also say whether they settled."""
    if family == POISSON:
        return likelihood, maximum, True
    for _ in range(_MOST_REFITS):
        before, likelihood = (
            likelihood,
            dispersion.refitted(likelihood, prior.coefficients(maximum.point), family),
        )
        maximum = newton(standardised(likelihood, prior), maximum.point)
        if np.allclose(
            [before.alpha, before.cell_weights], [likelihood.alpha, likelihood.cell_weights], 1e-6, 1e-12
        ):
            return likelihood, maximum, True
    return likelihood, maximum, False


def _constants(likelihood: Likelihood, flatness: Flatness | None) -> dict[int, Floats]:
    """For each Makeham constant that the data determine, the map from coefficients to its average log."""
    design = likelihood.design
    if not design.structure.makeham:
        return {}
    averages = average_log_parts(likelihood, AtRisk.of(likelihood))
    each = enumerate(zip(design.parameters, identifiability.statuses(design, flatness), strict=True))
    return {
        i: averages[list(p.parts)].mean(axis=0) for i, (p, status) in each if p.is_makeham and status == OK
    }

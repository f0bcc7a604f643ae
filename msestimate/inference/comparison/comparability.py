"""Checks that fits are comparable: each has a likelihood, and all rest on the same observations."""

import math
from collections.abc import Mapping
from itertools import combinations
from typing import TypeVar

from msestimate.core.errors import ModelError, quoted, warn
from msestimate.inference.comparison.protocols import AnyFit, EstimatedFit, PointwiseFit
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL
from msestimate.observations import digests
from msestimate.observations.provenance import Provenance

_Fit = TypeVar("_Fit", bound=AnyFit)

_REASONS = {
    digests.ROWS: (
        "They used different subjects, visits or cells. If a model dropped rows for want of a covariate, fit "
        "every model to the rows that are complete."
    ),
    digests.OUTCOMES: "The states, events or counts differ, or what a censoring code stands for.",
    digests.TIMING: (
        "They differ in which times are exact, so one has a density where the other has a probability. Give "
        "both the same `exact_entry` and `exact`."
    ),
    digests.WEIGHTS: "The subjects' weights differ.",
    digests.FIRST_ROWS: (
        "With `misclassified`, one also gives a probability to each subject's first record, which the other "
        "takes as given. Pass first_state='observed', or mark the first rows as `certain`."
    ),
    digests.AGES: "The cells' ages differ.",
}


def named_fits(fits: Mapping[str, _Fit], least: int = 2) -> dict[str, _Fit]:
    """The user's `fits`, checked to be at least so many fits with distinct names."""
    if not isinstance(fits, Mapping) or len(fits) < least:
        raise ModelError(
            f"Give {'two' if least > 1 else 'one'} or more fits by name, as in "
            "{'constant': first, 'gompertz': second}."
        )
    for name, fit in fits.items():
        if not isinstance(fit, AnyFit):
            raise ModelError(
                f"{name!r} is a {type(fit).__name__}, not a fit. Pass what `fit` or `sample` returns."
            )
    named = {str(name): fit for name, fit in fits.items()}
    if len(named) < len(fits):
        raise ModelError(f"Each fit needs a name of its own, but these are {quoted(fits)}.")
    return named


def estimated(fit: AnyFit, name: str = "This fit") -> EstimatedFit:
    """The fit, if it was estimated from data and has a likelihood. `name` begins the error's sentence."""
    if fit.method == "average":
        raise ModelError(f"{name} is an average of models, which has no likelihood. Use its `fits`.")
    if not isinstance(fit, EstimatedFit) or fit.method in ("known", "prior"):
        raise ModelError(
            f"{name} was not estimated from data by `fit` or `sample`, so it cannot be ranked. Its `score` "
            "gives the log-likelihood of any data."
        )
    if math.isnan(fit.loglik):
        raise ModelError(f"{name} rests on a bare life table, which has no likelihood. State its `size`.")
    return fit


def pointwise_fit(fit: AnyFit, name: str = "This fit") -> PointwiseFit:
    """As `estimated`, for a purpose that needs the log-likelihood by unit."""
    found = estimated(fit, name)
    if not isinstance(found, PointwiseFit):
        raise ModelError(f"{name} gives no log-likelihood by subject or cell, so none can be left out.")
    return found


def pointwise_fits(fits: Mapping[str, AnyFit]) -> dict[str, PointwiseFit]:
    return {name: pointwise_fit(fit, repr(name)) for name, fit in fits.items()}


def comparable_fits(fits: Mapping[str, AnyFit], least: int = 2) -> dict[str, EstimatedFit]:
    """Fits of the same observations, with a warning about any that have not converged."""
    found = {name: estimated(fit, repr(name)) for name, fit in named_fits(fits, least).items()}
    for first, second in combinations(found, 2):
        one, other = provenance_of(found[first]), provenance_of(found[second])
        if reason := why_different(one, other):
            raise ModelError(
                f"Only fits of the same observations can be compared, but {first!r} rests on "
                f"{one.describe()}, and {second!r} on {other.describe()}. {reason}"
            )
        if one.cells != other.cells and NEGATIVE_BINOMIAL in (found[first].family, found[second].family):
            raise ModelError(
                f"A negative binomial likelihood depends on the cells, and {first!r} and {second!r} have cut "
                "the experience differently. Fit both to the same `experience.exposures(...)`."
            )
    warn_of_unconverged(found)
    return found


def warn_of_unconverged(fits: Mapping[str, AnyFit]) -> None:
    if unconverged := [name for name, fit in fits.items() if not fit.converged]:
        warn(f"{quoted(unconverged)} did not converge, so the ranking cannot be trusted. See `fit.warnings`.")


def is_likelihood_fit(fit: AnyFit) -> bool:
    return fit.method == "mle"


def provenance_of(fit: EstimatedFit) -> Provenance:
    provenance = fit._record.data
    assert provenance is not None
    return provenance


def why_different(one: Provenance, other: Provenance) -> str:
    """How the observations differ, or an empty string if they are the same."""
    if not (one.observations and other.observations):
        unknown = "One was saved with too little about its data to tell that they agree. Fit it again."
        return "" if one.fingerprint == other.fingerprint else unknown
    aspects = digests.differing(one.observations, other.observations)
    if aspects and (bool(one.cells), bool(one.subjects)) != (bool(other.cells), bool(other.subjects)):
        return "Panels, exposures and counts have different likelihoods, even if they are of the same people."
    return _REASONS.get(aspects[0], _REASONS[digests.ROWS]) if aspects else ""


def check_own_data(fit: EstimatedFit, given: Provenance) -> None:
    """Refuse data that are not those which the fit was made from."""
    own = provenance_of(fit)
    reason = why_different(own, given)
    if changed := digests.differing(own.columns, given.columns):
        reason = reason or f"The values of {quoted(changed)} differ."
    if reason:
        raise ModelError(
            f"`data` must be the data of the fit, which rests on {own.describe()}. {reason} To score other "
            "data, use `cross_validate` with `test`."
        )

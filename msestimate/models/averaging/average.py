"""`average`: the weights of the models, and how many draws each one contributes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, quoted
from msestimate.inference.comparison.comparability import is_likelihood_fit, named_fits
from msestimate.inference.comparison.compare import compare
from msestimate.inference.fit.base import Fit
from msestimate.inference.settings import LARGEST_SEED, whole_number
from msestimate.models.averaging.averaged_fit import AveragedFit

_DRAWS_OF_KNOWN_RATES = 1000


def average(
    fits: Mapping[str, Fit], *, weights: Any = None, data: Any = None, seed: int | None = None
) -> AveragedFit:
    """A fit whose draws come from each model in proportion to its weight.

    Its intervals therefore include model risk. For likelihood fits, an expected value is estimated as the
    weighted mean of theirs. Otherwise an estimate is the median of the draws.

    Parameters
    ----------
    fits
        ``{name: fit}``, on the same states. An aging model goes with any model of life and death.
    weights
        By default those of `compare`. Or ``{name: weight}``, a table or a column from `compare` or
        `cross_validate`, or "equal". They are scaled to add up to one.
    data
        For the default weights of loaded posteriors.
    seed
        It only sets the order of the draws.
    """
    found = named_fits(fits)
    shares = read_weights(list(found), compare(found, data=data) if weights is None else weights)
    return mixed(found, shares, whole_number(seed, "seed", 0, 0, LARGEST_SEED))


def mixed(fits: Mapping[str, Fit], weights: Floats, seed: int) -> AveragedFit:
    """The average with these weights, which add up to one."""
    if nested := [name for name, fit in fits.items() if isinstance(fit, AveragedFit)]:
        raise ModelError(
            f"{quoted(nested)} is an average itself. Average its `fits` with the others instead."
        )
    ensembles = [fit._ensemble for fit in fits.values()]
    counts = _counts(ensembles, weights)
    if np.count_nonzero(counts) == 1:  # that fit as it stands, so that results pair with its own
        counts[counts.argmax()] = ensembles[counts.argmax()].draws
    columns = np.concatenate(list(map(_columns, fits.values(), counts.tolist())))
    order = np.random.default_rng(seed).permutation(len(columns))
    order = order if np.count_nonzero(counts) > 1 else np.sort(order)
    return AveragedFit(
        fits, weights.tolist(), np.repeat(np.arange(len(fits)), counts)[order], columns[order], seed
    )


def read_weights(names: list[str], given: Any) -> Floats:
    """The user's `weights`, in the order of the names and scaled to add up to one."""
    if isinstance(given, str) and given == "equal":
        given = dict.fromkeys(names, 1.0)
    if isinstance(given, pd.DataFrame) and "weight" in given:
        given = given["weight"]
    if not isinstance(given, Mapping | pd.Series):
        raise ModelError(
            "`weights` is {name: weight}, a table from `compare` or `cross_validate`, or 'equal'."
        )
    by_name: dict[str, Any] = {str(name): weight for name, weight in given.items()}
    if set(by_name) != set(names):
        raise ModelError(f"`weights` must name the fits {quoted(names)}, but it has {quoted(by_name)}.")
    for name, weight in by_name.items():
        if not (is_number(weight) and 0 <= weight < math.inf):
            raise ModelError(f"A weight is a finite number from 0, but that of {name!r} is {weight!r}.")
    weights = np.array([by_name[name] for name in names], dtype=float)
    if not weights.any():
        raise ModelError("Every weight is zero. Give at least one model a weight above zero.")
    return np.asarray(weights / weights.sum())


def _columns(fit: Fit, count: int) -> Ints:
    """Which draws to take: the first of a likelihood fit, which are quasi-random, or a thinned chain."""
    own = fit._ensemble
    leading = is_likelihood_fit(fit) and count <= own.draws
    return own.has_mle + (np.arange(count) if leading else np.arange(count) * own.draws // max(count, 1))


def _counts(ensembles: list[Ensemble], weights: Floats) -> Ints:
    """Each model's number of draws: as many as the longest fit has, unless one would have to repeat any."""
    sizes = [
        (own.draws, weight)
        for own, weight in zip(ensembles, weights, strict=True)
        if weight and own.draws > 1
    ]
    most = max((draws for draws, _ in sizes), default=_DRAWS_OF_KNOWN_RATES)
    total = int(min([most, *(draws / weight for draws, weight in sizes)]))
    counts, remainders = np.divmod(weights * total, 1)
    counts[np.argsort(-remainders, kind="stable")[: total - int(counts.sum())]] += 1
    return np.asarray(counts.astype(np.int64))

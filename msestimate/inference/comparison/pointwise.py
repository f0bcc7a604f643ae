"""Any fit's log-likelihood by unit, for users and for ArviZ."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp
from xarray.backends import BackendArray
from xarray.core import indexing

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import DataError, ModelError
from msestimate.core.limits import check_limit
from msestimate.inference.comparison.comparability import (
    Estimated,
    check_own_data,
    estimated,
    is_likelihood_fit,
)
from msestimate.inference.comparison.units import Partition, columns_of
from msestimate.inference.fit.base import Fit
from msestimate.inference.refitting import data_of
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.pointwise import AgingTerms
from msestimate.models.aging.posterior import AgingPosterior
from msestimate.models.multistate.mle.likelihood_fit import LikelihoodFit
from msestimate.models.multistate.pointwise.unit_terms import MultiStateTerms, Relation

Terms = MultiStateTerms | AgingTerms

_ROOM = 40_000_000  # terms held at once, beyond which the draws are thinned
_PASSES = 12_000  # over the data, beyond which they are thinned too
_FEWEST_DRAWS = 400


def terms_of(fit: Estimated, partition: Partition, relation: Relation) -> Terms:
    terms = (
        AgingTerms(fit, partition) if isinstance(fit, AgingFit) else MultiStateTerms(fit, partition, relation)
    )
    if relation == "own":
        check_own_data(fit, terms.provenance)
    return terms


def chains_and_draws(posterior: Any) -> tuple[int, int]:
    chains, draws = (
        posterior._run.others if isinstance(posterior, AgingPosterior) else posterior._chains.spreads
    ).shape[:2]
    return chains, draws


def affordable_draws(fit: Estimated, terms: Terms) -> Ints | None:
    """Evenly spaced draws of a posterior: all of them, unless that would take too much memory or time."""
    if is_likelihood_fit(fit):
        return None
    total = int(np.prod(chains_and_draws(fit)))
    most = min(_ROOM // len(terms.used), total if terms.passes == 1 else _PASSES // terms.passes)
    count = min(total, max(most, _FEWEST_DRAWS))
    return np.arange(count) * total // count


def evaluated(terms: Terms, draws: Ints | None) -> Floats:
    """By draw and unit."""
    size = len(terms.used) * (1 if draws is None else len(draws))
    check_limit("drawn_values", size, "Leave out groups with `by`, or use `cross_validate`.")
    with one_blas_thread():
        return terms.at(draws)


def averaged(values: Floats) -> Floats:
    """Each unit's log predictive density, from its terms by draw."""
    return np.asarray(logsumexp(values, axis=0) - np.log(len(values)))


def is_left_open(fit: Estimated) -> bool:
    return isinstance(fit, LikelihoodFit) and fit._law.flatness is not None


def pointwise(fit: Fit, data: object, by: object) -> xr.DataArray:
    return _ByUnit(estimated(fit), data_of(fit, data, "The log-likelihood by unit"), by).labelled().load()


def log_likelihood_group(posterior: Fit) -> dict[str, xr.Dataset]:
    """ArviZ's group, which is worked out when it is first read. A fit that lacks its data has none."""
    if posterior._origin is None:
        return {}
    try:
        terms = _ByUnit(estimated(posterior), posterior._origin.data, None)
    except (DataError, ModelError):  # a published table has no subjects or cells of its own
        return {}
    return {"log_likelihood": terms.labelled().to_dataset(name="observed")}


class _ByUnit(BackendArray):
    def __init__(self, fit: Estimated, data: object, by: object) -> None:
        self._partition = Partition.of(data, by, columns_of([fit]))
        self._terms = terms_of(fit, self._partition, "own")
        self._draws = () if is_likelihood_fit(fit) else chains_and_draws(fit)
        self.shape, self.dtype = (*self._draws, int(self._terms.used.sum())), np.dtype(float)

    def labelled(self) -> xr.DataArray:
        coords: dict[str, Any] = dict(zip(("chain", "draw"), map(np.arange, self._draws), strict=False))
        coords["unit"] = self._partition.names[self._terms.used].astype(str)
        lazy = xr.Variable(list(coords), indexing.MemoryCachedArray(indexing.LazilyIndexedArray(self)))
        return xr.DataArray(lazy, coords, name="log_likelihood", attrs={"unit": self._partition.noun})

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, lambda basic: self._values[basic]
        )

    @cached_property
    def _values(self) -> Floats:
        values = evaluated(self._terms, np.arange(np.prod(self._draws)) if self._draws else None)
        values *= self._partition.copies
        return (values if self._terms.used.all() else values[:, self._terms.used]).reshape(self.shape)

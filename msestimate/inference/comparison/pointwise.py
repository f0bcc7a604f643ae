"""The pointwise log-likelihood of any fit: a term for each subject, cell or group, in each draw."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp
from xarray.backends import BackendArray
from xarray.core import indexing

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import DataError, ModelError
from msestimate.core.size_limits import check_limit
from msestimate.inference.comparison.comparability import (
    check_own_data,
    pointwise_fit,
)
from msestimate.inference.comparison.protocols import AnyFit, PointwiseFit, Relation, UnitTerms
from msestimate.inference.comparison.validation_units import Partition, columns_of
from msestimate.inference.refitting import cells_for, data_of
from msestimate.markov.compiler.blas_threads import one_blas_thread

_MOST_TERMS = 40_000_000  # terms held at once, beyond which the draws are thinned
_MOST_PASSES = 12_000  # over the data, beyond which they are thinned too
_FEWEST_DRAWS = 400


def terms_of(fit: PointwiseFit, partition: Partition, relation: Relation) -> UnitTerms:
    """The fit's terms on these units. Data that are said to be its own are checked to be so."""
    terms = fit._unit_terms(partition, relation)
    if relation == "own":
        check_own_data(fit, terms.provenance)
    return terms


def affordable_draws(terms: UnitTerms) -> Ints | None:
    """Evenly spaced draws of a posterior: all of them, unless that would take too much memory or time."""
    if not terms.draw_shape:
        return None
    total = int(np.prod(terms.draw_shape))
    most = min(_MOST_TERMS // len(terms.used), total if terms.passes == 1 else _MOST_PASSES // terms.passes)
    count = min(total, max(most, _FEWEST_DRAWS))
    return np.arange(count) * total // count


def evaluated(terms: UnitTerms, draws: Ints | None) -> Floats:
    """The terms by draw and unit."""
    size = len(terms.used) * (1 if draws is None else len(draws))
    check_limit("drawn_values", size, "Leave out groups with `by`, or use `cross_validate`.")
    with one_blas_thread():
        return terms.at(draws)


def log_predictive_density(values: Floats) -> Floats:
    """Each unit's log predictive density, from its terms by draw."""
    return np.asarray(logsumexp(values, axis=0) - np.log(len(values)))


def pointwise(fit: AnyFit, data: object, by: object) -> xr.DataArray:
    """See `Fit.pointwise`."""
    found = pointwise_fit(fit)
    return _LazyTerms(found, data_of(found, data, "The log-likelihood by unit"), by).labelled().load()


def log_likelihood_group(posterior: Any) -> dict[str, xr.Dataset]:
    """ArviZ's group, which is worked out when it is first read. A fit that lacks its data has none."""
    if posterior._origin is None:
        return {}
    try:
        terms = _LazyTerms(pointwise_fit(posterior), posterior._origin.data, None)
    except (DataError, ModelError):  # a published table has no subjects or cells of its own
        return {}
    return {"log_likelihood": terms.labelled().to_dataset(name="observed")}


class _LazyTerms(BackendArray):
    """An array of terms that xarray evaluates when it is first read."""

    def __init__(self, fit: PointwiseFit, data: object, by: object) -> None:
        self._partition = Partition.of(cells_for([fit], data, by), by, columns_of([fit]))
        self._terms = terms_of(fit, self._partition, "own")
        self._draws = self._terms.draw_shape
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

"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, ModelError, collected_warnings, counted, quoted, warn
from msestimate.inference.bayes.arviz_versions import smoothed_log_weights
from msestimate.inference.comparison.comparability import is_likelihood_fit, pointwise_fit
from msestimate.inference.comparison.elpd_ranking import described, ranked, reading_notes
from msestimate.inference.comparison.pointwise import (
    affordable_draws,
    evaluated,
    log_predictive_density,
    terms_of,
)
from msestimate.inference.comparison.protocols import AnyFit, PointwiseFit
from msestimate.inference.comparison.saved_loo import Scores, cell_order
from msestimate.inference.comparison.validation_units import Partition, columns_of
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL
from msestimate.inference.refitting import cells_for, data_of
from msestimate.inference.settings import LAPLACE
from msestimate.observations.subsets import sources_of
from msestimate.observations.tables.counts import Counts

_FEWEST_DRAWS = 100
_UNITS_AT_ONCE = 500
_CONSTANT = 1e-9


@dataclass(frozen=True)
class LeftOut:
    """One posterior's LOO."""

    partition: Partition
    scores: Scores

    def table(self) -> pd.DataFrame:
        found, copies = self.scores, self.partition.copies
        columns = {"elpd": found.elpd * copies, "p_loo": (found.fitted - found.elpd) * copies}
        index = pd.Index(self.partition.names, name=self.partition.noun, dtype=str)
        return pd.DataFrame(columns | {"pareto_k": found.pareto_k, "copies": copies}, index)[found.used]


def loo(fit: AnyFit, data: object, by: object) -> pd.DataFrame:
    """See `Fit.loo`."""
    posterior = pointwise_fit(fit)
    if is_likelihood_fit(posterior):
        raise ModelError("Leaving one out needs a posterior. Use `sample`, or `cross_validate`.")
    own = cells_for([posterior], data_of(posterior, data, "Leaving one out"), by)
    found = left_out(posterior, Partition.of(own, by, columns_of([posterior])))
    _warn_of_high_k({"the posterior": found.scores}, found.partition)
    return found.table()


def scores_to_save(posterior: Any) -> Scores | None:
    """Those that it was loaded with, or else its own if it holds its data and LOO can be had."""
    if posterior._saved_scores is not None or posterior._origin is None:
        return cast(Scores | None, posterior._saved_scores)
    try:
        with collected_warnings():  # a comparison warns of a high Pareto k itself
            own = cells_for([posterior], posterior._origin.data, None)
            partition = Partition.of(own, None, columns_of([posterior]))
            return left_out(pointwise_fit(posterior), partition).scores.anonymous(partition)
    except (DataError, ModelError):
        return None


def _paired(
    fits: Mapping[str, PointwiseFit], data: object, by: object
) -> tuple[dict[str, Scores], Partition | None]:
    """Each fit's scores, in units that match by position, and those units if the data are at hand."""
    if data is None and by is None and any(fit._origin is None for fit in fits.values()):
        saved = {name: scores for name, fit in fits.items() if (scores := scores_to_save(fit))}
        if len(saved) == len(fits) and len({scores.digest for scores in saved.values()}) == 1:
            return saved, None
    each = partitions(fits, data, by)
    return {name: left_out(fits[name], own).scores for name, own in each.items()}, next(iter(each.values()))


def compare_posteriors(fits: Mapping[str, PointwiseFit], data: object, by: object) -> pd.DataFrame:
    found, partition = _paired(fits, data, by)
    _warn_of_high_k({repr(name): one for name, one in found.items()}, partition)
    first, used = next(iter(found.values())), np.any([one.used for one in found.values()], axis=0)
    table = ranked({name: one.elpd[used] for name, one in found.items()}, first.copies[used])
    in_order = [found[name] for name in table.index]
    table.insert(2, "p_loo", [(one.fitted - one.elpd) @ first.copies for one in in_order])
    table.insert(6, "pareto_k", [one.pareto_k[one.used].max() for one in in_order])
    table.insert(7, "high_k", [one.high for one in in_order])
    table["converged"] = [fits[name].converged for name in table.index]
    notes = [f"Each {first.noun} is left out in turn, by PSIS. The weights are stacking weights."]
    notes += reading_notes(table)
    if len({fit.family for fit in fits.values()}) > 1:
        mixed = quoted(name for name, fit in fits.items() if fit.family == NEGATIVE_BINOMIAL)
        notes.append(f"Only {mixed} is negative binomial, so the family counts as well as the rates.")
    if unreliable := table.index[table["high_k"] > 0].tolist():
        notes.append(f"Pareto k is too high for {quoted(unreliable)}, so K-fold cross-validation is safer.")
    return described(table, "loo", notes)


def left_out(posterior: PointwiseFit, partition: Partition) -> LeftOut:
    if posterior.method == LAPLACE and not posterior.converged:
        raise ModelError(
            "Leaving one out reweights draws from the posterior, and the importance weights show that this "
            "approximation's draws are not those. Use `sample` without `method`, or `cross_validate`."
        )
    for earlier in posterior._left_out:
        if earlier.partition.is_same(partition):
            return earlier
    terms = terms_of(posterior, partition, "own")
    if terms.used @ partition.copies < 2:
        raise DataError(f"The data hold only one {partition.noun}, so nothing is left when it is left out.")
    values = evaluated(terms, affordable_draws(terms))
    if len(values) < _FEWEST_DRAWS:
        raise ModelError(
            f"Leaving one out needs at least {_FEWEST_DRAWS} draws, not {len(values)}. Draw more."
        )
    blocks = [
        values[:, first : first + _UNITS_AT_ONCE].T for first in range(0, len(partition), _UNITS_AT_ONCE)
    ]
    elpd, fitted, pareto_k = np.hstack([_psis_loo(np.ascontiguousarray(block)) for block in blocks])
    found = LeftOut(
        partition, Scores(terms.used, elpd, fitted, pareto_k, partition.copies, len(values), partition.noun)
    )
    posterior._left_out = (found,)
    return found


def partitions(fits: Mapping[str, PointwiseFit], data: object, by: object) -> dict[str, Partition]:
    """Each fit's data, in units that match by position."""
    own = {name: data_of(fit, data, f"Cross-validating {name!r}") for name, fit in fits.items()}
    used, made = columns_of(fits.values()), {}
    for source in own.values():
        if (key := tuple(map(id, sources_of(source)))) not in made:
            made[key] = Partition.of(cells_for(fits.values(), source, by), by, used)
    each = {name: made[tuple(map(id, sources_of(source)))] for name, source in own.items()}
    if len(made) == 1:
        return each
    for shared in made.values():
        if all(_has_data_of(fit, shared) for fit in fits.values()):
            return dict.fromkeys(fits, shared)
    first = next(iter(made.values()))
    if all(_in_same_order(first, other) for other in made.values()):
        return each
    raise ModelError(
        "These fits were made from different tables, whose units cannot be paired. Pass as `data` one that "
        "has the columns of every model."
    )


def _has_data_of(fit: PointwiseFit, partition: Partition) -> bool:
    """Whether these are the fit's own data, with every column that it reads."""
    try:
        terms_of(fit, partition, "own")
    except (DataError, ModelError):
        return False
    return True


def _in_same_order(one: Partition, other: Partition) -> bool:
    """Whether two copies of the same observations list them in one order."""

    mine, theirs = (
        [side.names, *side.of_members, *(part for source in side.sources for part in cell_order(source))]
        for side in (one, other)
    )
    return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))


def _psis_loo(values: Floats) -> Floats:
    """From terms by unit and draw: each unit's log predictive density without it and with it, and its k."""
    fitted, finite = log_predictive_density(values.T), np.asarray(np.isfinite(values).all(axis=1))
    lowest = np.sort(np.where(finite[:, None], values, 0.0), axis=1)
    constant = finite & (lowest[:, -1] - lowest[:, 0] < _CONSTANT)
    # No tail can be fitted to equal values, which a chain that is stuck gives.
    smoothable = ~constant & (lowest[:, _FEWEST_DRAWS // 5 - 1] > lowest[:, 0])
    weights, pareto_k = np.zeros_like(values), np.where(constant, 0.0, np.inf)
    weights[finite] = -values[finite] - logsumexp(-values[finite], axis=1, keepdims=True)
    if smoothable.any():
        weights[smoothable], pareto_k[smoothable] = smoothed_log_weights(-values[smoothable])
    elpd = np.where(finite, logsumexp(values + weights, axis=1), -np.inf)
    return np.array([elpd, fitted, pareto_k])


def _warn_of_high_k(found: Mapping[str, Scores], partition: Partition | None) -> None:
    unreliable = {name: one for name, one in found.items() if one.high}
    if not unreliable:
        return
    noun, sources = next(iter(unreliable.values())).noun, partition.sources if partition else []
    counts = [
        f"{one.high:,} of {counted(int(one.used.sum()), 'unit')} under {name} (up to "
        f"{one.pareto_k.max():.2f}, where the limit is {one.limit:.2f})"
        for name, one in unreliable.items()
    ]
    has_counts = noun == "cell" and {type(source) for source in sources} == {Counts}
    warn(
        f"Pareto k is too high for {', and for '.join(counts)}. Such a {noun} is too influential "
        "for PSIS-LOO to be trusted. Use K-fold cross-validation, which refits: `ms.cross_validate`."
        + " Or pass by='person' to leave out one counted person at a time."
        * has_counts
    )

"""K-fold cross-validation, and scoring on later data."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import DataError, ModelError, collected_warnings, warn
from msestimate.core.parallel import Executor, check_executor, run_all
from msestimate.inference.comparison.comparability import comparable_fits, is_likelihood_fit, pointwise_fits
from msestimate.inference.comparison.elpd_ranking import described, ranked, reading_notes
from msestimate.inference.comparison.holdout import score_later
from msestimate.inference.comparison.loo import partitions
from msestimate.inference.comparison.pointwise import (
    affordable_draws,
    evaluated,
    log_predictive_density,
    terms_of,
)
from msestimate.inference.comparison.protocols import AnyFit, PointwiseFit
from msestimate.inference.comparison.validation_units import Partition
from msestimate.inference.refitting import refit
from msestimate.inference.settings import LARGEST_SEED, whole_number

_FOLDS = 10


@dataclass(frozen=True)
class _Fold:
    """One model's scores on one fold."""

    scores: Floats  # by unit, times the share of it that was held out
    converged: bool
    identified: bool


def cross_validate(
    fits: Mapping[str, AnyFit],
    *,
    data: Any = None,
    folds: int | None = None,
    by: str | None = None,
    seed: int | None = None,
    test: Any = None,
    executor: Executor = None,
    progress: bool = True,
) -> pd.DataFrame:
    """A row for each fit, best first, by the log predictive density `elpd` of data that it did not see.

    Each model is fitted again without each fold, as it was fitted before. A likelihood fit predicts from its
    maximum-likelihood estimate, and a posterior from all its draws. The columns are those of `compare` for
    posteriors.

    Parameters
    ----------
    fits
        ``{name: fit}``, from `fit`, from `sample` or from both.
    data
        The data of the fits, which loaded fits do not hold.
    folds, seed
        The number of folds, by default 10 or else one for each unit, and the seed of their assignment.
    by
        A column whose groups are held out whole, in place of subjects or cells.
    test
        Later data. The fits are then scored on these as they stand, and nothing is refitted. A panel may hold
        whole histories: only the visits that the fits did not see are scored, given those that they did.
    executor
        A `concurrent.futures` executor or a Dask client, for the refits. It does not change the result.
    """
    check_executor(executor)
    if test is not None:
        if folds is not None:
            raise ModelError("With `test` nothing is refitted, so leave `folds` out.")
        return score_later(fits, test, data, by)
    found = pointwise_fits(comparable_fits(fits, least=1))
    if own := next((name for name, fit in found.items() if not fit._can_refit), None):
        raise ModelError(
            f"{own!r} comes from your own PyMC model, which cannot be refitted here. Use `test`."
        )
    each = partitions(found, data, by)
    partition = next(iter(each.values()))
    used = np.any([terms_of(fit, each[name], "own").used for name, fit in found.items()], axis=0)
    shares = _assigned_to_folds(partition, used, folds, whole_number(seed, "seed", 0, 0, LARGEST_SEED))
    tasks = [(name, fold) for name in found for fold in range(len(shares))]
    work = partial(_scored, found, each, shares)
    done = iter(run_all(work, tasks, executor=executor, progress=progress, label="Refitting"))
    results = {name: [next(done) for _ in shares] for name in found}
    for name, own_folds in results.items():
        _warn_of_refits(name, own_folds)
    scores = {name: np.sum([fold.scores for fold in own], axis=0)[used] for name, own in results.items()}
    table = ranked(scores, partition.copies[used])
    table["converged"] = [all(fold.converged for fold in results[name]) for name in table.index]
    how = (
        f"Each {partition.noun} is held out in one of {len(shares)} folds. The weights are stacking weights."
    )
    return described(table, "kfold", [how, *reading_notes(table)])


def _assigned_to_folds(partition: Partition, used: Flags, folds: object, seed: int) -> Floats:
    """By fold and unit, the share that is held out. The copies of a unit go to folds one by one."""
    copies = np.round(partition.copies).astype(np.int64) * used
    if (total := int(copies.sum())) < 2:
        raise DataError(f"The data hold only one {partition.noun}, so nothing is left when it is held out.")
    count = whole_number(folds, "folds", min(_FOLDS, total), 2, total)
    rng = np.random.default_rng(seed)
    # The folds share a unit's copies equally, and the rest go to the folds in turn, so none is empty.
    per_fold, left = np.divmod(copies, count)
    assigned = np.tile(per_fold, (count, 1))
    remaining = rng.permutation(np.repeat(np.arange(len(copies)), left))
    np.add.at(assigned, (np.arange(len(remaining)) % count, remaining), 1)
    for unit in np.flatnonzero(per_fold):  # equal shares would make every fold a copy of the whole
        assigned[:, unit] += (
            rng.multinomial(per_fold[unit] * count, np.full(count, 1 / count)) - per_fold[unit]
        )
    return np.asarray(assigned[assigned.any(axis=1)] / np.maximum(copies, 1))


def _scored(
    fits: Mapping[str, PointwiseFit], each: Mapping[str, Partition], shares: Floats, task: tuple[str, int]
) -> _Fold:
    name, fold = task
    fit, partition, held = fits[name], each[name], shares[fold]
    rest = partition.part(np.where(shares.any(axis=0), 1 - held, 0.0)).sources
    try:
        with collected_warnings():
            # A likelihood fit is scored at its estimate, so it needs no draws.
            refitted = refit(fit, rest, **({"draws": 2} if is_likelihood_fit(fit) else {}))
            terms = terms_of(refitted, partition.part(held), "held out")
        scores = log_predictive_density(evaluated(terms, affordable_draws(terms)))
    except (DataError, ModelError) as fault:
        raise type(fault)(
            f"{name!r} cannot be cross-validated, since fold {fold + 1} holds something that the rest lack. "
            f"Merge rare levels, or hold out smaller units. {fault}"
        ) from None
    return _Fold(np.where(held > 0, scores, 0.0) * held, refitted.converged, terms.identified)


def _warn_of_refits(name: str, folds: list[_Fold]) -> None:
    if unconverged := sum(not fold.converged for fold in folds):
        warn(f"{name!r} did not converge in {unconverged} of {len(folds)} folds, so its score is unreliable.")
    if unidentified := sum(not fold.identified for fold in folds):
        warn(
            f"In {unidentified} of {len(folds)} folds, {name!r} has rates at zero or coefficients that "
            "the data do not identify, so its score may depend on where the optimiser stopped. Simplify "
            "the model, or use `sample`."
        )

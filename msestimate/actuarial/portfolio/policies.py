"""`Policies`: a portfolio with a row for each policy, and each row's premium and reserve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.engines.distributions.aggregate_distribution import distinct_notes
from msestimate.actuarial.engines.moments.present_values import reason_for
from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.actuarial.portfolio.policy_chunks import Chunk, chunks_of
from msestimate.actuarial.portfolio.policy_interpolation import InterpolatedValues, SplitNeededError
from msestimate.actuarial.portfolio.policy_table_reader import Basis, read_policies
from msestimate.actuarial.portfolio.portfolio import Portfolio
from msestimate.actuarial.portfolio.total_loss_approximation import (
    LocationScaleTotal,
    shape_of,
    simulated_policy,
    strata_of,
)
from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, NoValueError, counted, warn
from msestimate.core.estimate import paired, source_of, tail_of
from msestimate.core.parallel import Executor, check_executor, run_all
from msestimate.markov.distributions.histograms import Histogram
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.table import Source

_SUMMARY = ["estimate", "sd", "lower", "upper"]
_MANY_CHUNKS = 2000
_NPV, _LOSS = range(2)


class Policies(Portfolio):
    """A portfolio from a table with a row for each policy, valued as it stands now.

    It has the results of a `Portfolio` for the total, and `premiums` and `reserves` for each row.

    Parameters
    ----------
    fit
        Any fit, or known rates.
    source
        A DataFrame or a file. Only "state" is always needed, and any column not listed here is a covariate.

        - "state", "age" and "time" are those of now. Left out, "time" is 0 at each policy's issue.
        - "years_in_force" have passed since the issue, by default none.
        - "issue_state" is needed for older policies, unless the contract has just one premium state.
        - "sum_insured" multiplies the contract's benefits and any `premium` of the contract.
        - "term" and "premium_term", in years from the issue, replace the contract's.
        - "premium" is what the policy pays a year, by default its net premium at the estimate.
        - "claim_duration" is the years in the present claim, under a waiting or benefit period.
        - "count" is the number of such policies, "policy" names the row, and "product" picks its contract.
    contract
        One for all rows, or {product: contract}.
    level
        Of the intervals in `premiums` and `reserves`.
    tolerance
        The relative error allowed in interpolating between similar policies. By default it is 5e-5, or 1e-5
        for known rates.
    executor
        A `concurrent.futures` executor or a Dask client for the chunks. It does not change any result.
    reading
        Options for a file, as in `Panel`.
    **options
        Passed to `fit.life`: `groups`, `hold_age_from` and `hold_time_from`.
    """

    def __init__(
        self,
        fit: Any,
        source: Source,
        contract: Contract | Mapping[Any, Contract],
        *,
        level: float = 0.95,
        tolerance: float | None = None,
        executor: Executor = None,
        progress: bool = True,
        reading: Reading | None = None,
        **options: Any,
    ) -> None:
        check_executor(executor)
        if tolerance is not None and not (is_number(tolerance) and 1e-6 <= tolerance <= 1e-3):
            raise ModelError(f"`tolerance` is a relative error from 1e-6 to 1e-3, not {tolerance!r}.")
        self._tail, self._run = tail_of(level), partial(run_all, executor=executor, progress=progress)
        basis, self._frame, self._labels = read_policies(fit, source, contract, options, reading)
        self._basis = replace(basis, tolerance=tolerance)
        firsts = self._frame.drop_duplicates("product").to_dict("records")
        paid = [self._basis.benefits(one) for one in firsts]
        self._ensemble = reduce(paired, (one.intensities.ensemble for one in paid))
        self._reason = reason_for(paid[0])

    @property
    def policies(self) -> int:
        """The number of policies, with each row's "count"."""
        return int(self._frame["count"].sum())

    def premiums(self) -> pd.DataFrame:
        """The level net premium a year of one policy of each row, as at its issue, with its interval.

        A product without premium states has none.
        """
        if not any(contract.premium_states for contract in self._basis.contracts.values()):
            raise ModelError(
                "A level premium needs the states in which it is paid. Give the contract premium_states. "
                "Without them, reserves() of a new policy is its single premium."
            )
        return self._table(slice(0, 4))

    def reserves(self) -> pd.DataFrame:
        """Future benefits less future premiums for one policy of each row, now and in its present state.

        Every draw is charged one premium, which is in the last column. The total is `loss().mean()`.
        """
        return self._table(slice(4, 8)).assign(premium=self._means.by_policy[:, 8])

    def __repr__(self) -> str:
        policies = "1 policy" if self.policies == 1 else f"{self.policies:,} policies"
        return f"Portfolio of {policies} in {counted(len(self._frame), 'row')} ({source_of(self._ensemble)})"

    def _table(self, columns: slice) -> pd.DataFrame:
        table = pd.DataFrame(self._means.by_policy[:, columns], self._labels, _SUMMARY, copy=True)
        table.attrs["notes"] = distinct_notes(self._means.notes)
        return table

    @cached_property
    def _npv(self) -> NPVDistribution:
        return NPVDistribution(self._distribution(_NPV), name="npv")

    @cached_property
    def _loss(self) -> NPVDistribution:
        return NPVDistribution(self._distribution(_LOSS), name="loss")

    def _distribution(self, kind: int) -> LocationScaleTotal:
        return LocationScaleTotal(
            self._means.totals[kind],
            lambda: self._variances.totals[kind],
            partial(self._shape, kind),
            self._ensemble,
            distinct_notes(self._means.notes),
            self._reason,
        )

    @cached_property
    def _means(self) -> "_Valued":
        return self._valued(partial(_means, self._basis, self._ensemble, self._tail), self._frame, "Reserves")

    @cached_property
    def _variances(self) -> "_Valued":
        work = partial(_variances, self._basis, self._ensemble, self._central)
        return self._valued(work, self._frame.assign(premium=self._means.by_policy[:, 8]), "Variances")

    @property
    def _central(self) -> int:
        """The column of the MLE, or of the draw with the median value."""
        totals = self._means.totals[_NPV]
        return 0 if self._ensemble.has_mle else int(np.argsort(totals, kind="stable")[len(totals) // 2])

    def _shape(self, kind: int) -> Histogram:
        strata = strata_of(self._frame, np.sqrt(np.maximum(self._variances.by_policy[:, kind], 0.0)))
        rows = [row for row, _, _ in strata]
        typical = self._frame.iloc[rows]
        premiums = (kind == _LOSS) * self._means.by_policy[rows, 8] / _sizes(self._basis, typical)
        policies = typical.assign(premium=premiums).to_dict("records")
        return shape_of(
            strata, self._run(partial(simulated_policy, self._basis, self._central), policies, label="Shape")
        )

    def _valued(self, work: Callable[[Chunk], Any], frame: pd.DataFrame, label: str) -> "_Valued":
        chunks, parts, warned = list(chunks_of(frame, self._basis)), [], False
        while chunks:
            if len(chunks) > _MANY_CHUNKS and not warned:
                warned = True
                warn(
                    f"These policies need at least {len(chunks):,} separate valuations, which is slow. That "
                    "comes of many levels of covariates, or of rates or amounts that jump with age. Round "
                    "the ages at issue and the terms to whole years, or merge levels."
                )
            results = self._run(partial(_or_divided, work), chunks, label=label)
            parts += [result for result in results if isinstance(result, _Valued)]
            chunks = [chunk for result in results if isinstance(result, list) for chunk in result]
        order = np.argsort(np.concatenate([part.rows for part in parts]))
        with np.errstate(invalid="ignore", over="ignore"):
            totals = np.sum([part.totals for part in parts], axis=0)
        by_policy = np.concatenate([part.by_policy for part in parts])[order]
        return _Valued(np.arange(len(order)), by_policy, totals, [n for part in parts for n in part.notes])


@dataclass(frozen=True)
class _Valued:
    """The results for some rows of the table."""

    rows: Ints
    by_policy: Floats
    totals: Floats  # of the benefits and then of the loss, by column
    notes: list[tuple[str, ...]]


def _or_divided(work: Callable[[Chunk], _Valued], chunk: Chunk) -> _Valued | list[Chunk]:
    try:
        return work(chunk)
    except SplitNeededError as split:
        return split.parts


def _means(basis: Basis, ensemble: Ensemble, tail: float, chunk: Chunk) -> _Valued:
    """By policy: a summary of the net premium, one of the reserve, and the premium that is charged."""
    interpolated, frame = InterpolatedValues(basis, chunk, squared=False), chunk.frame
    sizes, counts, insured = _sizes(basis, frame), frame["count"].to_numpy(), frame["sum_insured"].to_numpy()
    found, totals = np.full((len(frame), 9), np.nan), np.zeros((2, ensemble.columns))
    paying = bool(basis.contracts[frame["product"].iloc[0]].premium_states)
    found[:, 8] = frame["premium"] if paying else 0.0
    for who, at_issue, values in interpolated.batches():
        with np.errstate(all="ignore"):
            if at_issue and paying:
                found[who, :4] = _summary(insured[who, None] * values[:, 0] / values[:, 1], ensemble, tail)
                found[who, 8] = np.where(np.isnan(found[who, 8]), found[who, 0], found[who, 8])
                _check_premiums(frame, who, found[who, 8])
            elif not at_issue:
                benefits = sizes[who, None] * values[:, 0]
                reserves = benefits - found[who, 8:] * values[:, 1]
                found[who, 4:8] = _summary(reserves, ensemble, tail)
                totals += [counts[who] @ benefits, counts[who] @ reserves]
    return _Valued(frame.index.to_numpy(), found, totals, interpolated.notes)


def _variances(basis: Basis, ensemble: Ensemble, column: int, chunk: Chunk) -> _Valued:
    """By policy: the variances of its benefits and of its loss, in one column."""
    frame = chunk.frame
    sizes, counts, premiums = _sizes(basis, frame), frame["count"].to_numpy(), frame["premium"].to_numpy()
    found, totals = np.empty((len(frame), 2)), np.zeros((2, ensemble.columns))
    for who, _, values in InterpolatedValues(basis, chunk, squared=True).batches():
        size, premium = sizes[who, None], premiums[who, None]
        with np.errstate(invalid="ignore", over="ignore"):
            benefits = size**2 * values[:, 0]
            losses = benefits + premium * (premium * values[:, 2] - 2 * size * values[:, 1])
            totals += [counts[who] @ benefits, counts[who] @ losses]
        found[who] = np.column_stack([one[:, column % one.shape[1]] for one in (benefits, losses)])
    return _Valued(frame.index.to_numpy(), found, totals, [])


def _sizes(basis: Basis, frame: pd.DataFrame) -> Floats:
    """The sums insured, with their indexation so far."""
    sizes, years = frame["sum_insured"].to_numpy(copy=True), frame["years_in_force"].to_numpy()
    for product, rows in frame.groupby("product").indices.items():
        sizes[rows] /= basis.contracts[product]._growth.factor(years[rows])
    return np.asarray(sizes)


def _check_premiums(frame: pd.DataFrame, who: Ints, premiums: Floats) -> None:
    for row in frame["row"].iloc[who[~np.isfinite(premiums)]].head(1):
        raise NoValueError(
            f"The policy on row {row} has no net premium: its benefits are infinite, or from its state at "
            "issue no premium would ever be paid. Check its term and 'issue_state', or give its 'premium'."
        )


def _summary(values: Floats, ensemble: Ensemble, tail: float) -> Floats:
    """The columns of `Estimate.summary`, from values by policy and column. One sort serves them all."""
    values[np.isnan(values)] = np.inf
    ordered = np.sort(values[:, int(ensemble.has_mle) :] if values.shape[1] > 1 else values, axis=1)
    last = ordered.shape[1] - 1

    def quantile(p: float) -> Floats:
        rank, part = divmod(p * last, 1)
        low, high = ordered[:, int(rank)], ordered[:, int(rank) + (part > 0)]
        return np.where(np.isinf(low), low, low + part * (high - low))

    middle, lower, upper = quantile(0.5), quantile(tail), quantile(1 - tail)
    gaps = ordered - middle[:, None]
    squares = np.einsum("pc,pc->p", gaps, gaps) - gaps.sum(axis=1) ** 2 / (last + 1)
    sd = np.nan_to_num(np.sqrt(np.maximum(squares, 0.0) / max(last, 1)), nan=np.inf, posinf=np.inf)
    return np.column_stack([values[:, 0] if ensemble.has_mle else middle, sd, lower, upper])

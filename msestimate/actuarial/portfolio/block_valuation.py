"""The pricing of a table of policies, and its valuation today on one basis."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from msestimate.actuarial.engines.distributions.aggregate_distribution import Run, distinct_notes
from msestimate.actuarial.engines.moments.present_values import reason_for
from msestimate.actuarial.engines.occupancy.infinite_results import finite
from msestimate.actuarial.portfolio import policy_values
from msestimate.actuarial.portfolio.basis import COVARIATE, Basis
from msestimate.actuarial.portfolio.block_cash_flows import flows_of
from msestimate.actuarial.portfolio.block_values import BlockValues, summary_by_row
from msestimate.actuarial.portfolio.model_points import Valuer
from msestimate.actuarial.portfolio.policy_features import units_of, with_units
from msestimate.actuarial.portfolio.policy_values import BENEFITS, EXPENSES, KEPT, PREMIUMS
from msestimate.actuarial.portfolio.sensitivities import changes_in_reserve
from msestimate.actuarial.portfolio.total_loss_approximation import (
    LocationScaleTotal,
    shape_of,
    simulated_policy,
    strata_of,
)
from msestimate.actuarial.portfolio.unreported_claims import Unreported, unreported_rows
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import NoValueError
from msestimate.core.estimate import Estimate
from msestimate.core.result_axes import Coords
from msestimate.markov.distributions.histograms import Histogram

KINDS = ("active lives", "open claims", "unreported claims")
_UNREPORTED = 2
_YEARS_COMPARED = np.array([1.0, 10.0, 25.0])
_PAID_SO_FAR = (
    "With no 'premiums_paid', each policy is taken to have paid all that fell due before any claim."
)


def valuer_of(basis: Basis, frame: pd.DataFrame, run: Run) -> Valuer:
    """Its central column is the MLE, or else the draw whose rates are nearest to the median ones."""
    if basis.ensemble.has_mle or basis.ensemble.columns == 1:
        return Valuer(basis, with_units(basis, frame), 0, run)
    rates = basis.life(frame.iloc[0].to_dict())._present[0].intensities
    points = (
        np.outer(_YEARS_COMPARED, np.ones(1 + len(rates.durations))) if rates.durations else _YEARS_COMPARED
    )
    logs = np.log(np.clip(rates.at(points, None), 1e-9, 1e9)).reshape(-1, basis.ensemble.columns)
    distances = np.square(logs - np.median(logs, axis=1, keepdims=True)).sum(axis=0)
    return Valuer(basis, with_units(basis, frame), int(distances.argmin()), run)


class Pricing:
    """Each row's level premium as at its issue, and the premium that it is charged."""

    def __init__(self, valuer: Valuer, tolerance: float | None, tail: float) -> None:
        self.valuer, self._tolerance, self._tail = valuer, tolerance, tail
        paying = {name: bool(one.premium_states) for name, one in valuer.basis.contracts.items()}
        self._paying = valuer.frame["product"].map(paying).to_numpy(dtype=bool)

    @cached_property
    def summary(self) -> Floats:
        """By row, as in `Estimate.summary`."""
        rows, units = np.flatnonzero(self._paying), self._issued.frame[["size"]].to_numpy()
        found = np.full((len(self._paying), 4), np.nan)
        for own, premiums in self._values.sums(units):
            with np.errstate(invalid="ignore"):
                found[rows[own]] = summary_by_row(premiums, self.valuer.basis.ensemble, self._tail)
        return found

    @cached_property
    def charged(self) -> Floats:
        frame, ensemble = self.valuer.frame, self.valuer.basis.ensemble
        charged = np.where(self._paying, frame["premium"], 0.0)
        if not np.isnan(charged).any():
            return charged
        if ensemble.has_mle:
            level = np.zeros(len(frame))
            level[self._paying] = self._values.central[:, 0] * self._issued.frame["size"].to_numpy()
        else:
            level = self.summary[:, 0]
        charged = np.where(np.isnan(charged), level, charged)
        for row in frame["row"][~np.isfinite(charged)].head(1):
            raise NoValueError(
                f"The policy on row {row} has no net premium: its benefits are infinite, or from its state "
                "at issue no premium would ever be paid. Check its term and 'issue_state', or give its "
                "'premium'."
            )
        return charged

    def notes(self) -> tuple[str, ...]:
        return (*_notes_on_rates(self._issued), *self._values.notes())

    @cached_property
    def _issued(self) -> Valuer:
        frame = self.valuer.frame[self._paying]
        return self.valuer.of(frame.assign(**self.valuer.basis.at_issue(frame), premium=0.0))

    @cached_property
    def _values(self) -> BlockValues:
        return BlockValues(self._issued, policy_values.level_premiums, self._tolerance)


class BlockValuation:
    """The policies of a table, followed by the rows that stand for its unreported claims."""

    def __init__(
        self,
        valuer: Valuer,
        charged: Floats,
        unreported: Unreported,
        tolerance: float | None,
        notes: tuple[str, ...],
    ) -> None:
        frame, basis = valuer.frame.assign(premium=charged), valuer.basis
        self._given_notes = notes + (_PAID_SO_FAR,) * bool(frame["premiums_paid"].isna().any())
        frame["premiums_paid"] = frame["premiums_paid"].fillna(_premiums_due_so_far(basis, frame))
        claiming = np.zeros(len(frame), dtype=bool)
        for one in frame.drop_duplicates("product").to_dict("records"):
            own = (frame["product"] == one["product"]) & frame["state"].isin(basis.claim_states(one))
            claiming |= own.to_numpy()
        self._rows, self._unreported, self._ensemble = len(frame), unreported, basis.ensemble
        if unreported.count:
            frame = pd.concat([frame, unreported_rows(valuer.of(frame), claiming, unreported.count)])
        self._source_row = frame.index.to_numpy()
        self._kind = np.append(claiming, np.full(len(frame) - self._rows, _UNREPORTED))
        self.valuer = valuer.of(frame.reset_index(drop=True))
        self._means = BlockValues(self.valuer, policy_values.means, tolerance)
        self._units, self._premiums = units_of(frame), (frame["premium"] * frame["paying"]).to_numpy()
        self._squared_units = self._units * frame["size"].to_numpy()
        self._money = np.column_stack([self._units, self._units, self._premiums, self._premiums])
        self._counts = frame["count"].to_numpy()[:, None]
        self._reason = reason_for(basis.benefits(frame.iloc[0].to_dict()))

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self._given_notes, *_notes_on_rates(self.valuer), *self._means.notes())

    @cached_property
    def totals(self) -> Floats:
        """The outputs of `means` for all the policies, in money, by column."""
        return np.asarray(self._totals_by_kind.sum(axis=0))

    def reserves(self, tail: float) -> Floats:
        """By row of the table, as in `Estimate.summary`."""
        found = np.empty((len(self._units), 4))
        for rows, reserves in self._means.sums(self._money * [1, 1, 0, -1]):
            with np.errstate(invalid="ignore"):
                found[rows] = summary_by_row(reserves, self._ensemble, tail)
        return found[: self._rows]

    def reserves_by_kind(self, labels: Ints, count: int) -> Floats:
        """By label, kind and column, given the label of each row of the table."""
        if count == 1:
            return _reserve(self._totals_by_kind)[None]
        cells = labels[self._source_row] * len(KINDS) + self._kind
        totals = self._means.totals(self._counts * self._money, cells, count * len(KINDS))
        return _reserve(totals).reshape(count, len(KINDS), -1)

    @cached_property
    def flows(self) -> Floats:
        """As `flows_of` gives them."""
        scales, central, totals = self._means.scales, self._means.central, self.totals
        rate = self._premiums / self._units
        expenses = scales[:, EXPENSES] + rate * np.abs(central[:, PREMIUMS] - central[:, KEPT])
        premiums = np.where(rate > 0, rate, 1e-9) * scales[:, PREMIUMS]
        values = [totals[BENEFITS], totals[EXPENSES] + totals[PREMIUMS] - totals[KEPT], totals[PREMIUMS]]
        return flows_of(
            self.valuer, np.column_stack([scales[:, BENEFITS], expenses, premiums]), np.array(values)
        )

    def changes(self, alterations: Sequence[Callable[[Basis], Basis]]) -> Floats:
        """What each alteration of the basis adds to the total reserve."""
        scales = self._means.scales
        outgo = scales[:, BENEFITS] + np.abs(self._means.central[:, EXPENSES])
        return changes_in_reserve(self.valuer, alterations, np.column_stack([outgo, scales[:, KEPT]]))

    def distribution(self, *, of_loss: bool) -> LocationScaleTotal:
        """Of the loss, or else of the benefits."""
        means = _reserve(self._totals_by_kind) if of_loss else self._totals_by_kind[:, BENEFITS]
        # How many claims are unreported is itself left to chance.
        number = self._unreported.sd / (self._unreported.count or 1.0) * means[_UNREPORTED]
        return LocationScaleTotal(
            means.sum(axis=0),
            lambda: self._total_variances[int(of_loss)] + number**2,
            partial(self._shape, of_loss=of_loss),
            self._ensemble,
            self.notes,
            self._reason,
        )

    def estimate(
        self, values: Floats, name: str, coords: Coords | None = None, notes: Sequence[str] = ()
    ) -> Estimate:
        values = finite(values, self._ensemble, "The value of the policies", self._reason)
        return Estimate(values, self._ensemble, name=name, coords=coords, notes=(*self.notes, *notes))

    @cached_property
    def _totals_by_kind(self) -> Floats:
        return self._means.totals(self._counts * self._money, self._kind, len(KINDS))

    @cached_property
    def _variances(self) -> BlockValues:
        return BlockValues(self.valuer, policy_values.variances, None, rough=True)

    @cached_property
    def _total_variances(self) -> Floats:
        return np.asarray(self._variances.totals(self._counts * np.outer(self._squared_units, np.ones(2)))[0])

    def _shape(self, *, of_loss: bool) -> Histogram:
        frame, basis = self.valuer.frame[: self._rows], replace(self.valuer.basis, column=self.valuer.central)
        sds = np.sqrt(self._squared_units * np.maximum(self._variances.central[:, int(of_loss)], 0.0))
        strata = strata_of(frame, sds[: self._rows])
        policies = frame.iloc[[row for row, _, _ in strata]].to_dict("records")
        return shape_of(strata, self.valuer.run(partial(simulated_policy, basis, of_loss), policies))


def _reserve(totals: Floats) -> Floats:
    """From totals by label, output of `means` and column."""
    with np.errstate(invalid="ignore"):
        return np.asarray(totals[:, BENEFITS] + totals[:, EXPENSES] - totals[:, KEPT])


def _premiums_due_so_far(basis: Basis, frame: pd.DataFrame) -> pd.Series:
    years = np.minimum(frame["years_in_force"] - frame["claim_duration"], frame["premium_term"]).clip(
        lower=0.0
    )
    often = {name: one.premium_frequency or one.frequency for name, one in basis.contracts.items()}
    frequency = frame["product"].map(often).astype(float)
    return frame["premium"] * (np.ceil((years * frequency).round(9)) / frequency).fillna(years)


def _notes_on_rates(valuer: Valuer) -> tuple[str, ...]:
    """Those of the first policy, and of the ones at the ends of each covariate's range."""
    frame = valuer.frame
    numbers = frame.filter(like=COVARIATE).select_dtypes("number").to_numpy()
    rows = np.unique([0, *numbers.argmin(axis=0), *numbers.argmax(axis=0)]) if numbers.size else [0]
    policies = frame.iloc[rows].to_dict("records")
    return distinct_notes(
        [(*valuer.basis.life(one)._notes, *valuer.basis.benefits(one).intensities.notes) for one in policies]
    )

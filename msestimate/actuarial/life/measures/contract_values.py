"""Present values, premiums, reserves, cash flows and loss distributions of a contract on a life."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.engines.distributions.by_draw import PerDraw, charged
from msestimate.actuarial.engines.moments.cash_flows import flows_by_year, years_that_matter
from msestimate.actuarial.engines.moments.present_values import Valuation, reason_for
from msestimate.actuarial.engines.moments.reserves import reserves_of
from msestimate.actuarial.engines.occupancy.expected_years import share_beyond
from msestimate.actuarial.engines.occupancy.infinite_results import are_strays, finite
from msestimate.actuarial.engines.payment_streams import (
    Payments,
    benefits,
    notes_of,
    unit_annuity,
    unit_premiums,
    widened,
)
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.life.measures.base import Measures
from msestimate.actuarial.life.measures.premium_loadings import check_expenses, check_loading, loaded
from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.core.arguments import is_number, numbers
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, NoValueError, collected_warnings, quoted, warn
from msestimate.core.estimate import Estimate

_LONGEST = 1000  # years, of a table of cash flows or until a reserve
_USUAL_YEARS = 120  # of cash flows, if the contract has no term


class ContractValues(Measures):
    """The methods of `Life` that take a contract."""

    def present_value(self, contract: Contract) -> Estimate:
        """The expected present value of the benefits, which is the net single premium.

        With continuous annuities aⱼ and lump sums bⱼₖ it is ∫ v(t) Σⱼ pⱼ(t) (aⱼ + Σₖ qⱼₖ(t) bⱼₖ) dt.
        """
        outgo = self._outgo(contract)
        return outgo.estimate(outgo.mean, "present_value")

    def premium(self, contract: Contract) -> Estimate:
        """The level net premium a year: the value of the benefits over that of 1 a year in premiums."""
        outgo = self._outgo(contract)
        return outgo.estimate(_net(contract, outgo, self._income(contract, outgo)), "premium")

    def gross_premium(
        self,
        contract: Contract,
        *,
        initial: float | Estimate = 0.0,
        yearly: float | Estimate = 0.0,
        initial_share: float = 0.0,
        premium_share: float = 0.0,
        benefit_share: float = 0.0,
    ) -> Estimate:
        """The level premium a year that pays for the benefits and the expenses.

        `initial` is spent at the start, and so is `initial_share` of one year's premium. `yearly` is spent
        while the life is alive within the term, on the dates of the premiums. `premium_share` is a share of
        every premium, the first too, and `benefit_share` of every benefit. With B the value of the benefits,
        A that of 1 a year in premiums and L that of 1 a year while alive, the premium is

            ((1 + benefit_share)·B + initial + yearly·L) / ((1 − premium_share)·A − initial_share).
        """
        shares = {
            "initial_share": initial_share,
            "premium_share": premium_share,
            "benefit_share": benefit_share,
        }
        check_expenses({"initial": initial, "yearly": yearly}, shares)
        outgo = self._outgo(contract)
        income = self._income(contract, outgo)
        _net(contract, outgo, income)
        kept = (1 - premium_share) * income.mean - initial_share
        if not are_strays(kept <= 0, outgo.ensemble):
            raise NoValueError(
                "These shares take all of the premiums' value, whatever their size. Lower them."
            )
        costs = (1 + benefit_share) * outgo.estimate(outgo.mean, "benefits") + initial
        if isinstance(yearly, Estimate) or yearly:
            alive = [
                unit_annuity(contract, one.intensities, self._names(self._graph.live))
                for one in outgo.payments
            ]
            costs += yearly * Estimate(
                Valuation(alive, outgo.risk_classes, "The expenses' value").mean,
                outgo.ensemble,
                name="yearly expenses",
            )
        with np.errstate(all="ignore"):
            values = np.where(kept > 0, costs.values.ravel() / kept, np.inf)
        if np.any((kept <= 0) & (income.mean > 0)):
            values = finite(
                values, costs.ensemble, "The gross premium", "the shares take all of the premiums."
            )
        return Estimate(
            values, costs.ensemble, name="gross_premium", notes=outgo.notes, beyond_data=outgo.beyond_data
        )

    def loaded_premium(self, contract: Contract, p: float, *, lives: float = 1) -> Estimate:
        """The least level premium a year at which `lives` such policies make no loss with probability p.

        This is the percentile premium principle. It covers both process risk and parameter risk, so the
        result is one number. For one life it comes from the whole distribution. For more, their loss is taken
        to be normal in each draw. With `lives=math.inf` only parameter risk is left, and the result is the
        p-quantile of the net premium.
        """
        check_loading(p, lives)
        outgo = self._outgo(contract)
        income = self._income(contract, outgo)
        return loaded(outgo, income, _net(contract, outgo, income), p, lives)

    def npv(self, contract: Contract) -> NPVDistribution:
        """The distribution of the present value of the benefits that this one life will receive."""
        return NPVDistribution(PerDraw(self._outgo(contract)))

    def loss(self, contract: Contract) -> NPVDistribution:
        """The distribution of the insurer's loss on this one life: benefits less premiums, at the start.

        Every draw is charged one premium: the contract's `premium`, or else `float(life.premium(contract))`.
        """
        outgo = self._outgo(contract)
        if contract.premium == 0:
            return NPVDistribution(PerDraw(outgo), name="loss")
        income = self._income(contract, outgo)
        premium = contract.premium or float(
            Estimate(_net(contract, outgo, income), outgo.ensemble, name="premium")
        )
        return NPVDistribution(PerDraw(outgo, income, premium), name="loss")

    def reserves(
        self,
        contract: Contract,
        *,
        at: float | Sequence[float] | Floats,
        claim_duration: float | Sequence[float] | Floats | None = None,
    ) -> Estimate:
        """Future benefits less future premiums, valued `at` years on, for a life then in each state.

        It solves Thiele's equation. Every draw is charged one premium, as in `loss`, and none if the contract
        has no `premium_states`. On a date of payment, instalments in advance are still to come and those in
        arrears have been made. `claim_duration` is the years already spent in the present claim, which
        matters with `waiting` or `benefit_years`. A list gives an axis, and one number gives none.

        The hidden phases of a state count by their probabilities then. If `claim_duration` is given, those of
        a state with an annuity count as they do after that long in the state.
        """
        axes = {
            "time": _years(at, "at", "since the start"),
            "claim_duration": _years(
                0.0 if claim_duration is None else claim_duration, "claim_duration", "in a claim"
            ),
        }
        streams, premium = self._streams(contract)
        first, graph = streams[0][0], self._graph
        paying = np.any([own[0].paying | own[-1].paying for own in streams], axis=0)
        shown = graph.live | self._phases.by_state(paying[:, None])[:, 0].astype(bool)
        times, in_claim = (grid.ravel() for grid in np.meshgrid(*axes.values()))
        try:
            values, parts = reserves_of(
                streams, self._present, premium, shown, times, in_claim, timed=claim_duration is not None
            )
        except NeverEndsError:
            raise NoValueError(f"A reserve is infinite: {reason_for(first)}") from None

        def arranged(flat: Floats) -> Floats:
            table = flat.reshape(axes["claim_duration"].size, axes["time"].size, -1).swapaxes(0, 1)
            return table.reshape(*axes["time"].shape, *axes["claim_duration"].shape, *flat.shape[1:])

        ensemble, beyond = first.intensities.ensemble, share_beyond(parts, first.intensities)
        coords = {dim: labels.tolist() for dim, labels in axes.items() if labels.ndim}
        return Estimate(
            finite(np.moveaxis(arranged(values), -1, 0), ensemble, "A reserve", reason_for(first)),
            ensemble,
            name="reserves",
            coords={**coords, "state": self._names(shown)},
            notes=_notes(streams, premium),
            beyond_data=None if beyond is None else arranged(beyond),
        )

    def cash_flows(
        self, contract: Contract, *, years: int | None = None, discounted: bool = False
    ) -> Estimate:
        """The expected "benefits", "premiums" and "net" (benefits less premiums) in each year, from year 1.

        The premium is that of `reserves`. The table runs for `years`, or else to the end of the term, or else
        until the flows are negligible. With `discounted`, each payment is valued at the start.
        """
        if years is not None and not (is_number(years) and 1 <= years <= _LONGEST and years % 1 == 0):
            raise ModelError(f"years is a whole number from 1 to {_LONGEST:,}, not {years!r}.")
        streams, premium = self._streams(contract)
        term, ensemble = streams[0][0].term, streams[0][0].intensities.ensemble
        count = int(
            years
            or (
                math.ceil(term)
                if term <= _LONGEST
                else years_that_matter(streams, self._present, _USUAL_YEARS)
            )
        )
        flows = np.zeros((3, count, ensemble.columns))
        for own, risk_class in zip(streams, self._present, strict=True):
            for flow, stream, size in zip(flows, own, (1.0, premium), strict=False):
                flow += risk_class.weight * size * flows_by_year(stream, risk_class.start, count, discounted)
        flows[2], notes = flows[0] - flows[1], _notes(streams, premium)
        if years is None and term > _LONGEST and count == _USUAL_YEARS:
            notes += (f"Payments go on after year {count}. Give `years` to see more of them.",)
        return Estimate(
            finite(flows.T, ensemble, "A cash flow", "an amount is too large to compute with."),
            ensemble,
            name="discounted cash_flows" if discounted else "cash_flows",
            coords={"year": list(range(1, count + 1)), "flow": ["benefits", "premiums", "net"]},
            notes=(*notes, *self._extrapolation(count)),
        )

    def _benefits(self, contract: Contract) -> list[Payments]:
        return [
            benefits(contract, widened(risk_class.intensities, self._ensemble))
            for risk_class in self._present
        ]

    def _outgo(self, contract: Contract) -> Valuation:
        return self._cached("outgo", contract, lambda: Valuation(self._benefits(contract), self._present))

    def _income(self, contract: Contract, outgo: Valuation) -> Valuation:
        due = [unit_premiums(contract, one.intensities) for one in outgo.payments]
        return self._cached(
            "income", contract, lambda: Valuation(due, outgo.risk_classes, "The premiums' value")
        )

    def _cached(self, what: str, contract: Contract, value: Callable[[], Valuation]) -> Valuation:
        """The last valuation, with its warnings, if the contract is the same. Most methods start from it."""
        terms = contract._snapshot() if isinstance(contract, Contract) else None
        # A user's function may answer differently next time.
        if terms is None or not all(risk_class.intensities.breaks_known for risk_class in self._risk_classes):
            return value()
        last = self._cache.get(what)
        if last is None or last[0] != terms:
            with collected_warnings() as messages:
                last = self._cache[what] = terms, value(), messages
        for message in last[2]:
            warn(message)
        return last[1]

    @cached_property
    def _cache(self) -> dict[str, tuple[Any, Valuation, list[str]]]:
        return {}

    def _streams(self, contract: Contract) -> tuple[list[tuple[Payments, ...]], float]:
        """Each risk class's benefits and any premiums of 1 a year, and the one premium that is charged."""
        paid = self._benefits(contract)
        if not contract.premium_states:
            return [(one,) for one in paid], 0.0
        premium = float(self.premium(contract)) if contract.premium is None else contract.premium
        return [(one, unit_premiums(contract, one.intensities)) for one in paid], premium


def _net(contract: Contract, outgo: Valuation, income: Valuation) -> Floats:
    """The level net premium, by column."""
    if not are_strays(income.mean == 0, income.ensemble):
        raise ModelError(
            f"No premium would ever be paid: this life does not reach {quoted(contract.premium_states)} "
            "while premiums are due. Change premium_states, or call present_value for the single premium."
        )
    with np.errstate(all="ignore"):
        level = outgo.mean / income.mean
    if (income.mean == 0).any():
        level = finite(level, income.ensemble, "The premium", "no premium state is ever reached.")
    return np.where(np.isnan(level), np.inf, level)


def _years(given: Any, argument: str, what: str) -> Floats:
    years = numbers(given, f"`{argument}` is in years {what}")
    if not np.all((years >= 0) & (years <= _LONGEST)):
        raise ModelError(f"`{argument}` is in years {what}, from 0 to {_LONGEST:,}, not {given!r}.")
    return years


def _notes(streams: Sequence[Sequence[Payments]], premium: float) -> tuple[str, ...]:
    paid = (
        charged(premium)
        if len(streams[0]) > 1
        else "The contract has no premium_states, so no premium is charged."
    )
    return (*notes_of([own[0] for own in streams]), paid)

"""Present values, premiums, reserves, cash flows and loss distributions of a contract on a life."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.contracts.expenses import Expenses
from msestimate.actuarial.engines.contract_streams import ContractStreams
from msestimate.actuarial.engines.contract_values.distributions import (
    benefits_distribution,
    loss_distribution,
)
from msestimate.actuarial.engines.contract_values.exact import ExactValues
from msestimate.actuarial.engines.contract_values.simulated import SimulatedValues
from msestimate.actuarial.engines.distributions.by_draw import charged
from msestimate.actuarial.engines.moments.cash_flows import years_that_matter
from msestimate.actuarial.engines.moments.present_values import Valuation, reason_for
from msestimate.actuarial.engines.moments.reserves import ReservePoints
from msestimate.actuarial.engines.occupancy.expected_years import share_beyond
from msestimate.actuarial.engines.occupancy.infinite_results import finite
from msestimate.actuarial.engines.payment_streams import Payments, notes_of, widened
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.life.measures.base import Measures
from msestimate.actuarial.life.measures.premium_loadings import check_loading, loaded
from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.core.arguments import is_number, numbers
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, NoValueError, collected_warnings, quoted, warn
from msestimate.core.estimate import Estimate

Result = TypeVar("Result")

_LONGEST = 1000  # years, of a table of cash flows or until a reserve
_USUAL_YEARS = 120  # of cash flows, if the contract has no term


class ContractValues(Measures):
    """The methods of `Life` that take a contract."""

    def present_value(self, contract: Contract) -> Estimate:
        """The expected present value of the benefits, which is the net single premium.

        With continuous annuities aⱼ and lump sums bⱼₖ it is ∫ v(t) Σⱼ pⱼ(t) (aⱼ + Σₖ qⱼₖ(t) bⱼₖ) dt. It
        leaves out expenses. A return of premium is that of the one premium that `reserves` charges.
        """
        values = self._valued(contract)
        return values.present_value(_refunded(values))

    def premium(self, contract: Contract) -> Estimate:
        """The level premium a year at which each draw expects no loss.

        Without expenses it is the net premium: the value of the benefits over that of 1 a year in premiums.
        """
        return self._valued(contract).level_premium()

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
        expenses = Expenses(
            initial=initial,
            yearly=yearly,
            initial_share=initial_share,
            premium_share=premium_share,
            benefit_share=benefit_share,
        )
        if expenses._given and self._valued(contract).contract.expenses:
            raise ModelError(
                f"The contract has its own expenses, and gross_premium is given {quoted(expenses._given)} "
                "too. Keep them in one place: premium(contract) includes the contract's."
            )
        level = self.premium(contract.replace(expenses=expenses) if expenses._given else contract)
        level.name = "gross_premium"
        return level

    def loaded_premium(self, contract: Contract, p: float, *, lives: float = 1) -> Estimate:
        """The least level premium a year at which `lives` such policies make no loss with probability p.

        This is the percentile premium principle. It covers both process risk and parameter risk, so the
        result is one number. For one life it comes from the whole distribution. For more, their loss is taken
        to be normal in each draw. With `lives=math.inf` only parameter risk is left, and the result is the
        p-quantile of the net premium.
        """
        check_loading(p, lives)
        return loaded(self._valued(contract), p, lives)

    def npv(self, contract: Contract) -> NPVDistribution:
        """The distribution of the present value of the benefits that this one life will receive."""
        values = self._valued(contract)
        return NPVDistribution(benefits_distribution(values, _refunded(values)))

    def loss(self, contract: Contract) -> NPVDistribution:
        """The distribution of the insurer's loss on this one life: benefits and expenses less premiums.

        Every draw is charged one premium: the contract's `premium`, or else `float(life.premium(contract))`.
        """
        values = self._valued(contract)
        premium = float(values.level_premium()) if contract.premium is None else contract.premium
        return NPVDistribution(loss_distribution(values, premium), name="loss")

    def reserves(
        self,
        contract: Contract,
        *,
        at: float | Sequence[float] | Floats,
        claim_duration: float | Sequence[float] | Floats | None = None,
        pool_used: float | None = None,
    ) -> Estimate:
        """Future benefits and expenses less future premiums, `at` years on, for a life then in each state.

        It solves Thiele's equation. Every draw is charged one premium, as in `loss`, and none if the contract
        has no `premium_states`. On a date of payment, instalments in advance are still to come and those in
        arrears have been made. `claim_duration` is the years already spent in the present claim, which
        matters with `waiting` or `benefit_years`. A list gives an axis, and one number gives none.

        The hidden phases of a state count by their probabilities then. If `claim_duration` is given, those of
        a state with an annuity count as they do after that long in the state.

        Where the past matters, the policy is taken to have paid its premiums and to have had no claim but the
        present one. `pool_used` says instead what all its claims have drawn, in money of the issue date.
        """
        axes = {
            "time": _years(at, "at", "since the start"),
            "claim_duration": _years(
                0.0 if claim_duration is None else claim_duration, "claim_duration", "in a claim"
            ),
        }
        values = self._valued(contract)
        _check_pool_used(pool_used, values)
        premium, first = _charged(values), values.streams[0].benefits
        paying = np.any([stream.paying for own in values.streams for _, stream in own.by_kind], axis=0)
        shown = self._graph.live | self._phases.by_state(paying[:, None])[:, 0].astype(bool)
        times, in_claim = (grid.ravel() for grid in np.meshgrid(*axes.values()))
        try:
            means, parts = values.reserves(
                premium, ReservePoints(shown, times, in_claim, claim_duration is not None), pool_used
            )
        except NeverEndsError:
            raise NoValueError(f"A reserve is infinite: {reason_for(first)}") from None

        def arranged(flat: Floats) -> Floats:
            table = flat.reshape(axes["claim_duration"].size, axes["time"].size, -1).swapaxes(0, 1)
            return table.reshape(*axes["time"].shape, *axes["claim_duration"].shape, *flat.shape[1:])

        ensemble, beyond = first.intensities.ensemble, share_beyond(parts, first.intensities)
        coords = {dim: labels.tolist() for dim, labels in axes.items() if labels.ndim}
        return Estimate(
            finite(np.moveaxis(arranged(means.reserve), -1, 0), ensemble, "A reserve", reason_for(first)),
            ensemble,
            name="reserves",
            coords={**coords, "state": self._names(shown)},
            notes=(*_notes(values, premium), *means.notes),
            beyond_data=None if beyond is None else arranged(beyond),
        )

    def cash_flows(
        self, contract: Contract, *, years: int | None = None, discounted: bool = False
    ) -> Estimate:
        """The expected "benefits", "premiums" and "net" (benefits less premiums) in each year, from year 1.

        A contract with expenses also has "expenses", which add to the net flow.
        The premium is that of `reserves`. The table runs for `years`, or else to the end of the term, or else
        until the flows are negligible. With `discounted`, each payment is valued at the start.
        """
        if years is not None and not (is_number(years) and 1 <= years <= _LONGEST and years % 1 == 0):
            raise ModelError(f"years is a whole number from 1 to {_LONGEST:,}, not {years!r}.")
        values = self._valued(contract)
        premium, term, ensemble = _charged(values), values.streams[0].benefits.term, values.ensemble
        streams = [[own.benefits, *own.without_periods] for own in values.streams]
        count = int(
            years
            or (
                math.ceil(term)
                if term <= _LONGEST
                else years_that_matter(streams, self._present, _USUAL_YEARS)
            )
        )
        (benefits, expenses, premiums), errors = values.flows(premium, count, discounted)
        with np.errstate(invalid="ignore"):
            named = {
                "benefits": benefits,
                "expenses": expenses,
                "premiums": premiums,
                "net": benefits + expenses - premiums,
            }
        if not contract.expenses:
            del named["expenses"]
        flows, notes = np.array(list(named.values())), (*_notes(values, premium), *errors)
        if years is None and term > _LONGEST and count == _USUAL_YEARS:
            notes += (f"Payments go on after year {count}. Give `years` to see more of them.",)
        return Estimate(
            finite(flows.T, ensemble, "A cash flow", "an amount is too large to compute with."),
            ensemble,
            name="discounted cash_flows" if discounted else "cash_flows",
            coords={"year": list(range(1, count + 1)), "flow": list(named)},
            notes=(*notes, *self._extrapolation(count)),
        )

    def _valued(self, contract: Contract) -> ExactValues:
        streams = [
            ContractStreams(contract, widened(one.intensities, self._ensemble)) for one in self._present
        ]
        kind = SimulatedValues if any(own.depends_on_path for own in streams) else ExactValues
        return kind(streams, self._present, partial(self._cached, contract))

    def _benefits(self, contract: Contract) -> list[Payments]:
        return [own.benefits for own in self._basic(contract).streams]

    def _outgo(self, contract: Contract) -> Valuation:
        return self._basic(contract).outgo

    def _income(self, contract: Contract, outgo: Valuation) -> Valuation:
        return self._basic(contract).income

    def _basic(self, contract: Contract) -> ExactValues:
        """For those who read just one stream of benefits and one of premiums."""
        values = self._valued(contract)
        if not contract._is_basic:
            raise ModelError(
                "This result cannot follow a pool, a lifetime elimination period, indexation by claim, a "
                "later waiver, a delay to diagnosis, a return of premium or expenses. Value each life alone."
            )
        return values

    def _cached(
        self, contract: Contract, what: str, compute: Callable[[], Result], key: Any = None
    ) -> Result:
        """The last result, with its warnings, if the contract is the same. Most methods start from it."""
        terms = contract._snapshot()
        # A user's function may answer differently next time.
        if terms is None or not all(risk_class.intensities.breaks_known for risk_class in self._risk_classes):
            return compute()
        last = self._cache.get(what)
        if last is None or last[0] != (terms, key):
            with collected_warnings() as messages:
                last = self._cache[what] = (terms, key), compute(), messages
        for message in last[2]:
            warn(message)
        result: Result = last[1]
        return result

    @cached_property
    def _cache(self) -> dict[str, tuple[Any, Any, list[str]]]:
        return {}


def _charged(values: ExactValues) -> float:
    """The one premium that every draw pays."""
    contract = values.contract
    if not contract.premium_states:
        return 0.0
    return float(values.level_premium()) if contract.premium is None else contract.premium


def _refunded(values: ExactValues) -> float:
    """The premium, as far as the benefits depend on it."""
    return _charged(values) if values.contract.return_of_premium else 0.0


def _check_pool_used(used: Any, values: ExactValues) -> None:
    if used is None:
        return
    if values.contract.pool is None:
        raise ModelError("pool_used is given, but the contract has no pool. Leave it out, or add a pool.")
    pool = float(np.median(values.streams[0].pool))
    if not (is_number(used) and 0 <= used <= pool):
        raise ModelError(
            f"pool_used is an amount from 0 to the pool of {pool:g}, in money of the issue date, not "
            f"{used!r}."
        )


def _years(given: Any, argument: str, what: str) -> Floats:
    years = numbers(given, f"`{argument}` is in years {what}")
    if not np.all((years >= 0) & (years <= _LONGEST)):
        raise ModelError(f"`{argument}` is in years {what}, from 0 to {_LONGEST:,}, not {given!r}.")
    return years


def _notes(values: ExactValues, premium: float) -> tuple[str, ...]:
    free = "The contract has no premium_states, so no premium is charged."
    paid = charged(premium) if values.contract.premium_states else free
    return (*notes_of([own.benefits for own in values.streams]), paid)

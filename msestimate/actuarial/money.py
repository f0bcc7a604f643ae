"""Questions about a contract on a life."""

import numpy as np

from msestimate.actuarial.contract import Contract
from msestimate.actuarial.estimate import Estimate
from msestimate.actuarial.finite import are_strays, finite
from msestimate.actuarial.laws import PerDraw
from msestimate.actuarial.npv import NPVDistribution
from msestimate.actuarial.payments import benefits, unit_premiums
from msestimate.actuarial.strands import Stranded
from msestimate.actuarial.valuation import Valuation
from msestimate.errors import ModelError, quoted


class MoneyQuestions(Stranded):
    def present_value(self, contract: Contract) -> Estimate:
        """The expected present value of the benefits, which is the net single premium.

        With annuities aⱼ and lump sums bⱼₖ it is ∫ v(t) Σⱼ pⱼ(t) (aⱼ + Σₖ qⱼₖ(t) bⱼₖ) dt, over the term.
        """
        valuation = Valuation(benefits(contract, self._intensities), self._start)
        return valuation.estimate(valuation.mean, "present_value")

    def premium(self, contract: Contract) -> Estimate:
        """The level net premium a year: the value of the benefits over that of 1 a year in premiums."""
        payments = benefits(contract, self._intensities)
        due = unit_premiums(contract, payments.intensities)
        outgo, income = Valuation(payments, self._start), Valuation(due, self._start, "The premiums' value")
        if not are_strays(income.mean == 0, income.ensemble):
            raise ModelError(
                f"No premium would ever be paid: this life does not reach {quoted(contract.premium_states)} "
                "while premiums are due. Change premium_states, or call present_value for the single premium."
            )
        with np.errstate(all="ignore"):
            level = outgo.mean / income.mean
        if (income.mean == 0).any():
            level = finite(level, income.ensemble, "The premium", "no premium state is ever reached.")
        return outgo.estimate(np.where(np.isnan(level), np.inf, level), "premium")

    def npv(self, contract: Contract) -> NPVDistribution:
        """The distribution of the present value of the benefits that this one life will receive."""
        return NPVDistribution(PerDraw(Valuation(benefits(contract, self._intensities), self._start)))

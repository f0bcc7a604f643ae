"""The distribution of one life's present value in each draw: exact moments, and the rest by simulation."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from msestimate.actuarial.engines.distributions.base import Tabulated
from msestimate.actuarial.engines.distributions.importance_sampling import tabulate, tabulate_by_regression
from msestimate.actuarial.engines.distributions.quasi_monte_carlo import Sampler
from msestimate.actuarial.engines.distributions.regression_on_reference_draws import (
    Known,
    needs_reference_draws,
)
from msestimate.actuarial.engines.moments.present_values import Valuation, reason_for
from msestimate.actuarial.engines.occupancy.infinite_results import finite
from msestimate.core.arrays import Floats, Ints
from msestimate.core.estimate import readable
from msestimate.markov.distributions.histograms import Histogram


class PerDraw(Tabulated):
    """The process risk of one life, with the rates of each draw taken as true."""

    def __init__(self, benefits: Valuation, premiums: Valuation | None = None, premium: float = 0.0) -> None:
        """The value of the benefits, less that of `premium` times the `premiums` if there are any."""
        self._benefits, self._premiums, self._premium = benefits, premiums, premium
        self.ensemble, self.notes, self.reason = benefits.ensemble, benefits.notes, benefits.reason
        self.mean = benefits.mean
        if premiums:
            self.notes += (charged(premium),)
            with np.errstate(invalid="ignore"):
                self.mean = np.where(np.isinf(self.mean), np.inf, self.mean - premium * premiums.mean)

    @property
    def beyond_data(self) -> Floats | None:
        return self._benefits.beyond_data

    @cached_property
    def variance(self) -> Floats:
        reason = reason_for(self._benefits.payments[0], squared=True)
        return np.maximum(
            finite(self._variance, self.ensemble, "The variance of the present value", reason), 0.0
        )

    @cached_property
    def _variance(self) -> Floats:
        benefits, premiums, premium = self._benefits, self._premiums, self._premium
        variance = benefits.covariance(benefits)
        if premiums:
            with np.errstate(invalid="ignore", over="ignore"):
                variance += premium * (
                    premium * premiums.covariance(premiums) - 2 * benefits.covariance(premiums)
                )
        return variance

    def _sampler(self) -> Sampler:
        return Sampler(self._benefits, self._premiums, self._premium)

    def _tabulate(self) -> list[Histogram]:
        sampler, payments = self._sampler(), self._benefits.payments
        if not needs_reference_draws(self._benefits.risk_classes, self.ensemble):
            return tabulate(sampler, self.mean)

        def amounts(position: int, times: Floats, columns: Ints) -> list[Floats]:
            return [payments[position].annuities(times, columns)]

        pairs = zip(self._benefits.risk_classes, payments, strict=True)
        risk_classes = [replace(risk_class, intensities=own.intensities) for risk_class, own in pairs]
        return tabulate_by_regression(
            sampler, Known(self.mean, self._variance, risk_classes, payments[0].term, amounts)
        )


class BreakEven(PerDraw):
    """The level premium that would have just paid for one life's benefits. Only its quantiles are used."""

    def __init__(self, benefits: Valuation, premiums: Valuation, net_premium: Floats) -> None:
        super().__init__(benefits)
        self._premiums, self.mean = premiums, net_premium

    def _sampler(self) -> Sampler:
        return Sampler(self._benefits, self._premiums, None)


def charged(premium: float) -> str:
    """The note that states the premium."""
    return f"The premium is {readable(premium)} a year in every draw."

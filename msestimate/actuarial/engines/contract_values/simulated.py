"""The values of a contract whose payments depend on a policy's past, by simulation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from msestimate.actuarial.engines.contract_streams import ContractStreams
from msestimate.actuarial.engines.contract_values.exact import ExactValues, Means
from msestimate.actuarial.engines.moments.reserves import ReservePoints
from msestimate.actuarial.engines.path_dependent.control_variates import (
    FEW_COLUMNS,
    TOLERANCE,
    Averages,
    Question,
    controlled_means,
    first_column,
    means_alone,
    relative_errors,
)
from msestimate.actuarial.engines.path_dependent.later_positions import policies_at
from msestimate.actuarial.engines.path_dependent.simulated_policies import Payer, SimulatedPolicies
from msestimate.actuarial.engines.path_dependent.yearly_flows import simulated_flows
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import warn
from msestimate.core.estimate import Estimate
from msestimate.markov.simulation.lexis_paths import Paths
from msestimate.markov.simulation.policy_accounts import BENEFITS, PREMIUMS, REFUNDS, WITH_CONTROLS

_PILOT_PATHS, _NEWTON_STEPS = 2**14, 4
_BESIDE_THE_DRAWS = 0.1  # an error this small beside their standard deviation widens an interval by 0.5%


class SimulatedValues(ExactValues):
    """The exact values, which leave out the path rules, serve as control variates."""

    is_simulated = True

    def present_value(self, premium: float) -> Estimate:
        averages = self._averages(premium)
        figures = averages.replicates[BENEFITS] + averages.replicates[REFUNDS]
        return self._estimate(
            figures.mean(axis=0), "present_value", self._stated(figures, averages.first, "present value")
        )

    def means(self, premium: float) -> Means:
        averages = self._averages(premium)
        means = self._means(_infinite_if_lost(averages.means), premium)
        return replace(means, notes=(self._stated_of_reserve(averages, premium),))

    def level_premium(self) -> Estimate:
        without = self._solved(self.control._priced_exactly, 0.0)
        guess = self._with_refunds(without) if self.contract.return_of_premium else 0.0
        averages = self._averages(guess)
        level = self._solved(_infinite_if_lost(averages.means), guess)
        with np.errstate(all="ignore"):
            figures = np.divide(*self._newton_terms(averages.replicates, guess))
        return self._estimate(level, "premium", self._stated(figures, averages.first, "premium"))

    def flows(self, premium: float, years: int, discounted: bool) -> tuple[Floats, tuple[str, ...]]:
        averages = self._averages(premium)
        policies = SimulatedPolicies(self.streams, self.risk_classes, years=years)
        exact = {way: self._exact_flows(years, way) for way in {True, discounted}}
        flows, error = simulated_flows(policies, premium, exact, averages, discounted=discounted)
        note = f"A year's flow has a numerical standard error of up to {_percent(error)} of the largest."
        return self._flows(flows, premium), (self._stated_of_reserve(averages, premium), note)

    def reserves(
        self, premium: float, points: ReservePoints, pool_used: float | None
    ) -> tuple[Means, Floats]:
        values, parts = self.control._exact_reserves(points)
        errors = [0.0]
        places = (
            policies_at(own.streams, self.risk_classes, points, pool_used) for own in (self, self.control)
        )
        for (row, place, policies), (*_, controls) in zip(*places, strict=True):
            if policies is None or controls is None:
                averages = self._averages(premium)
            else:
                question = self._question(
                    policies, controls, values[:, row, place], premium, self._future_values
                )
                averages = controlled_means(policies, question, rough=True)
            values[:, row, place] = _infinite_if_lost(averages.means)
            errors.append(self._reserve_error(averages, premium))
        return replace(self._reserves(values, premium, points), notes=(_of_reserve(max(errors)),)), parts

    def _averages(self, premium: Floats | float) -> Averages:
        """The five values at the start. The premium may differ by column."""
        premium = premium if self.contract.return_of_premium else 0.0

        def compute() -> Averages:
            figure = partial(self._judged, np.broadcast_to(premium, self.ensemble.columns))
            question = self._question(self._policies, self._controls, self.control._exact, premium, figure)
            return controlled_means(self._policies, question)

        return self._cache(f"averages {np.ndim(premium)}", compute, np.asarray(premium).tolist())

    @cached_property
    def _policies(self) -> SimulatedPolicies:
        return SimulatedPolicies(self.streams, self.risk_classes)

    @cached_property
    def control(self) -> ExactValues:
        """The values that serve as control variates.

        Dates of payment and steps of indexation are slow to follow exactly in many draws. Once the path rules
        leave some noise anyway, the same benefits paid continuously take away nearly as much of it.
        """
        contract = self.contract
        stepped = contract.indexation_at == "anniversary"
        dated = contract.frequency or contract.premium_frequency
        if self.ensemble.columns <= FEW_COLUMNS or not (stepped or dated) or not self._rules_matter:
            return self
        flowing = contract.replace(
            frequency=None,
            premium_frequency=None,
            indexation_at="smooth" if stepped else contract.indexation_at,
        )
        streams = [ContractStreams(flowing, own.intensities) for own in self.streams]
        return ExactValues(
            streams, self.risk_classes, lambda what, *others: self._cache(f"control: {what}", *others)
        )

    @cached_property
    def _controls(self) -> SimulatedPolicies:
        """What the `control` pays on the same paths."""
        if self.control is self:
            return self._policies
        return SimulatedPolicies(self.control.streams, self.risk_classes)

    @property
    def _rules_matter(self) -> bool:
        """Whether they change the payments on some of the first paths."""
        with_rules, without = self._policies.payer(0, 0.0), self._policies.payer(0, None)
        gaps = means_alone(
            self._policies, lambda paths: np.abs(with_rules(paths) - without(paths))[..., 0], 0, _PILOT_PATHS
        )
        return bool(gaps.any())

    def _question(
        self,
        policies: SimulatedPolicies,
        controls: SimulatedPolicies,
        exact: Floats,
        premium: Floats | float,
        figure: Callable[[Floats, Ints], Floats],
    ) -> Question:
        premiums = np.broadcast_to(premium, self.ensemble.columns)
        payer = partial(payer_with_controls, policies, controls, premiums)
        return Question(payer, exact[:WITH_CONTROLS].copy(), [premiums], figure)

    def _judged(self, premiums: Floats, values: Floats, columns: Ints) -> Floats:
        """The figures whose errors decide the number of paths: the present value, and any premium."""
        figures = [values[BENEFITS] + values[REFUNDS]]
        if self.contract.premium_states:
            with np.errstate(all="ignore"):
                figures.append(np.divide(*self._newton_terms(values, premiums[columns], columns)))
        return np.array(figures)

    def _future_values(self, values: Floats, columns: Ints) -> Floats:
        return values[[BENEFITS]] + values[[REFUNDS]]

    def _with_refunds(self, without: Floats) -> Floats:
        """Roughly the premium by column, from those `without` path rules and Newton's method in one."""
        first, premium = first_column(self.control._exact), 0.0
        for _ in range(_NEWTON_STEPS):
            values = means_alone(
                self._policies, _in_total(self._policies.payer(first, premium)), first, _PILOT_PATHS
            )
            costs, margin = self._newton_terms(values.mean(axis=0)[:, None], premium, np.array([first]))
            if margin[0] <= 1e-9 * self.control._exact[PREMIUMS, first]:
                raise self._no_margin()
            premium = float(costs[0] / margin[0])
        with np.errstate(all="ignore"):
            return np.asarray(premium * np.nan_to_num(without / without[first], nan=1.0, posinf=1.0))

    def _estimate(self, values: Floats, name: str, note: str) -> Estimate:
        values, outgo = _infinite_if_lost(values), self.control.outgo
        return Estimate(
            values, self.ensemble, name=name, notes=(*outgo.notes, note), beyond_data=outgo.beyond_data
        )

    def _stated(self, figures: Floats, first: int, what: str) -> str:
        """The note on the error of figures by replicate and column, and a warning if it is too large."""
        errors, means = relative_errors(figures), figures.mean(axis=0)
        error = max(errors[first], np.median(errors))
        sizes = np.abs(means[np.isfinite(means)])
        scatter = _BESIDE_THE_DRAWS * sizes.std() / (sizes.mean() or 1.0)
        if self.contract._points is None and (errors[first] > TOLERANCE or error > max(TOLERANCE, scatter)):
            warn(
                f"This {what} has a numerical standard error of {error:.2%}, after as many paths as can be "
                "simulated. That happens when a benefit is very rare, or a life has very many transitions. "
                "Allow for that error."
            )
        return f"Numerical standard error: {_percent(error)}."

    def _reserve_error(self, averages: Averages, premium: float) -> float:
        """Relative to the value of all that is paid either way, since a reserve may be close to zero."""
        replicates, factors = averages.replicates[..., averages.first], self.loss_factors(premium)
        size = np.abs(factors * replicates.mean(axis=1)).max()
        return float((factors @ replicates).std(ddof=1) / math.sqrt(replicates.shape[1]) / (size or 1.0))

    def _stated_of_reserve(self, averages: Averages, premium: float) -> str:
        return _of_reserve(self._reserve_error(averages, premium))


def payer_with_controls(
    policies: SimulatedPolicies, controls: SimulatedPolicies, premiums: Floats, column: int
) -> Payer:
    """By path: the five values, and then the first three without the path rules."""
    with_rules, without = policies.payer(column, premiums[column]), controls.payer(column, None)

    def pay(paths: Sequence[Paths]) -> Floats:
        return np.hstack([with_rules(paths)[..., 0], without(paths)[:, :WITH_CONTROLS, 0]])

    return pay


def _in_total(payer: Payer) -> Payer:
    """Without the axis of its one period."""
    return lambda paths: payer(paths)[..., 0]


def _infinite_if_lost(values: Floats) -> Floats:
    """A stray draw whose exact values are infinite has been warned of, and stays infinite."""
    return np.where(np.isfinite(values), values, np.inf)


def _of_reserve(error: float) -> str:
    return f"Numerical standard error: {_percent(error)} of the larger of benefits and premiums."


def _percent(error: float) -> str:
    return f"{error:.2%}" if error >= 1e-4 else "under 0.01%"

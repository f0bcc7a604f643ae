"""The result of a cost-of-illness study."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from msestimate.actuarial.engines.discrete_time.distribution import DiscreteDistribution
from msestimate.actuarial.engines.discrete_time.moments import DiscreteMoments, UnsettledError
from msestimate.actuarial.engines.discrete_time.payments import DiscretePayments, PlacedRules
from msestimate.actuarial.engines.discrete_time.process import Nodes
from msestimate.actuarial.engines.distributions.aggregate_distribution import AggregateDistribution
from msestimate.actuarial.engines.occupancy.infinite_results import in_draws
from msestimate.actuarial.health_economics.cost_of_illness.cohorts import Cohort
from msestimate.actuarial.health_economics.cost_of_illness.cost_rules import IllnessRules
from msestimate.actuarial.health_economics.cost_of_illness.transition_probabilities import never_ends
from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, NoValueError
from msestimate.core.estimate import POOLED, Estimate, readable, source_of
from msestimate.core.parallel import run_all
from msestimate.core.result_axes import Coords

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class IllnessCost:
    """The distribution of a total cost. From `Chain.cost`, `incidence_cost` or `prevalence_cost`.

    The distribution describes process risk. The interval of each figure describes parameter risk. The moments
    are exact. Quantiles and probabilities are worked out on first use, and state their numerical error.
    """

    def __init__(
        self,
        rules: IllnessRules,
        nodes: Nodes,
        totals: Sequence[Iterable[Cohort]],
        ages: Sequence[float] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Each of `totals` is for one of `ages`, if they are given."""
        self._coords: Coords = {} if ages is None else {"age": list(ages)}
        placed = PlacedRules(rules.rules, nodes)
        self._totals = [[_moments(placed, cohort) for cohort in total] for total in totals]
        processes = [one.process for total in self._totals for moments in total for one in moments.payments]
        self._labels, self._ensemble = rules.labels, self._totals[0][0].ensemble
        self._notes = list(dict.fromkeys([*notes, *(note for one in processes for note in one.notes)]))
        self._observed = any(process.observed is not None for process in processes)
        # By column, then age, then item.
        self._items = self._summed(lambda moments: moments.by_rule.sum(axis=0).T)
        self._variance = self._summed(lambda moments: moments.variance)
        self._beyond = self._summed(lambda moments: moments.by_rule[1].sum(axis=0))

    def mean(self) -> Estimate:
        """The expected total cost, discounted to the start."""
        mean = self._items.sum(axis=-1)
        share = None
        if self._observed:
            with np.errstate(invalid="ignore", divide="ignore"):
                shares = np.nan_to_num(
                    np.abs(self._beyond) / (np.abs(self._beyond) + np.abs(mean - self._beyond))
                )
            share = shares[0] if self._ensemble.has_mle else np.median(shares, axis=0)
        return Estimate(
            mean, self._ensemble, name="cost mean", coords=self._coords, notes=self._notes, beyond_data=share
        )

    def variance(self) -> Estimate:
        """The variance of the total cost from process risk, in each draw."""
        return self._estimate(self._variance, "cost variance")

    def std(self) -> Estimate:
        """The square root of `variance`."""
        return self._estimate(np.sqrt(self._variance), "cost std")

    def by_item(self) -> Estimate:
        """The mean, split by the entries of `costs`."""
        coords = {**self._coords, "item": self._labels}
        return Estimate(self._items, self._ensemble, name="mean cost", coords=coords, notes=self._notes)

    def quantile(self, p: float | Sequence[float] | Floats) -> Estimate:
        """The least amount that the total cost stays at or below with probability p: the value at risk."""
        return self._by_age([distribution.quantile(p) for distribution in self._distributions])

    def tail_value_at_risk(self, p: float | Sequence[float] | Floats) -> Estimate:
        """The mean of the costliest 1 − p of outcomes (TVaR)."""
        return self._by_age([distribution.tail_value_at_risk(p) for distribution in self._distributions])

    def cdf(self, x: float | Sequence[float] | Floats) -> Estimate:
        """The probability that the total cost is at most x."""
        return self._by_age([distribution.cdf(x) for distribution in self._distributions])

    def variance_by_risk(self) -> Estimate:
        """The variance with the draws pooled, as "process risk", "parameter risk" and their "total"."""
        return self._pooled_variance(["process risk", "parameter risk", "total"])

    def variance_split(self) -> Estimate:
        """`variance_by_risk`, with the labels "chance", "doubt" and "total"."""
        return self._pooled_variance(["chance", "doubt", "total"])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the mean cost of each item, by age if there are several."""
        return self.by_item().plot(ax)

    def __repr__(self) -> str:
        if self._coords:
            return f"IllnessCost by age\n{self.mean()!r}"
        mean, std = readable(float(self.mean())), readable(float(self.std()))
        return f"IllnessCost with mean {mean} and standard deviation {std} ({source_of(self._ensemble)})"

    @cached_property
    def _distributions(self) -> list[NPVDistribution]:
        return [_distribution(total) for total in self._totals]

    def _summed(self, figure: Callable[[DiscreteMoments], Floats]) -> Floats:
        """Over the cohorts, by column and then by age, if there are ages."""
        totals = [np.sum([figure(moments) for moments in total], axis=0) for total in self._totals]
        return np.stack(totals, axis=1) if self._coords else totals[0]

    def _by_age(self, figures: Sequence[Estimate]) -> Estimate:
        """One result from that of each age."""
        values = np.stack([one.values for one in figures], axis=1) if self._coords else figures[0].values
        coords = {**self._coords, **figures[0].coords}
        notes = [*self._notes, *(note for one in figures for note in one.notes)]
        return Estimate(values, self._ensemble, name=figures[0].name, coords=coords, notes=notes)

    def _pooled_variance(self, labels: list[str]) -> Estimate:
        draws = slice(int(self._ensemble.has_mle), None)
        means = self._items[draws].sum(axis=-1)
        process, parameter = self._variance[draws].mean(axis=0), np.var(means - means[0], axis=0)
        values = np.stack([process, parameter, process + parameter], axis=-1)[None]
        coords = {**self._coords, "source": labels}
        return Estimate(values, POOLED, name="cost variance", coords=coords, notes=self._notes)

    def _estimate(self, values: Floats, name: str) -> Estimate:
        return Estimate(values, self._ensemble, name=name, coords=self._coords, notes=self._notes)


def _moments(rules: PlacedRules, cohort: Cohort) -> DiscreteMoments:
    payments = [DiscretePayments(rules, one.process, cohort.arrived_from) for one in cohort.classes]
    try:
        return DiscreteMoments(payments, cohort.people)
    except UnsettledError as error:
        raise NoValueError(never_ends(in_draws(error.columns, error.ensemble))) from None


def _distribution(total: Sequence[DiscreteMoments]) -> NPVDistribution:
    """Of the sum over independent people. Their running total is rounded, so that errors do not add up."""
    groups = [(moments, group) for moments in total for group in range(len(moments.people))]
    numbers = np.array([moments.people[group].number for moments, group in groups])
    whole = np.diff(np.floor(np.cumsum(numbers) + 0.5), prepend=0.0).astype(int).tolist()
    if not any(whole):
        raise ModelError(
            f"A distribution needs at least one whole person, but the counts add up to {numbers.sum():g}."
        )
    notes = [] if np.allclose(whole, numbers, rtol=1e-12) else ["The counts were rounded to whole people."]
    people = [(DiscreteDistribution(*group, notes), n) for group, n in zip(groups, whole, strict=True) if n]
    run = partial(run_all, executor=None, progress=False, label="Cost of illness")
    return NPVDistribution(
        people[0][0] if sum(whole) == 1 else AggregateDistribution(people, run), name="cost"
    )

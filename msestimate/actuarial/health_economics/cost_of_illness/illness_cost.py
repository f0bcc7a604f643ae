"""The result of a cost-of-illness study."""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from msestimate.actuarial.health_economics.cost_of_illness.cohorts import Cohort
from msestimate.actuarial.health_economics.cost_of_illness.cost_moments import Costing, Moments
from msestimate.core.arrays import Floats
from msestimate.core.estimate import POOLED, Estimate, readable, source_of
from msestimate.core.labels import Coords

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class IllnessCost:
    """The exact moments of a total cost. From `Chain.cost`, `incidence_cost` or `prevalence_cost`.

    The variance describes chance. The interval of each figure describes the doubt about the chain.
    """

    def __init__(
        self,
        costing: Costing,
        totals: Sequence[Iterable[Cohort]],
        ages: Sequence[float] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Each of `totals` is for one of `ages`, if they are given."""
        self._labels, self._notes, self._observed = costing.labels, list(notes), False
        self._coords: Coords = {} if ages is None else {"age": list(ages)}
        found = [reduce(add, (self._moments(costing, cohort) for cohort in total)) for total in totals]
        # By column, then age, then item.
        self._items = self._by_age([moments.items.T for moments in found])
        self._variance = self._by_age([moments.variance for moments in found])
        self._beyond = self._by_age([moments.beyond for moments in found])

    def mean(self) -> Estimate:
        """The expected total cost, discounted to the start."""
        mean = self._items.sum(axis=-1)
        share = None
        if self._observed:
            with np.errstate(invalid="ignore", divide="ignore"):
                shares = np.nan_to_num(
                    np.abs(self._beyond) / (np.abs(self._beyond) + np.abs(mean - self._beyond))
                )
            share = shares[0] if self._ensemble.has_optimum else np.median(shares, axis=0)
        return Estimate(
            mean, self._ensemble, name="cost mean", coords=self._coords, notes=self._notes, beyond_data=share
        )

    def variance(self) -> Estimate:
        """The variance of the total cost from chance, in each draw."""
        return self._estimate(self._variance, "cost variance")

    def std(self) -> Estimate:
        """The square root of `variance`."""
        return self._estimate(np.sqrt(self._variance), "cost std")

    def by_item(self) -> Estimate:
        """The mean, split by the entries of `costs`."""
        coords = {**self._coords, "item": self._labels}
        return Estimate(self._items, self._ensemble, name="mean cost", coords=coords, notes=self._notes)

    def variance_split(self) -> Estimate:
        """The variance with the draws pooled: from "chance", from "doubt" about the chain, and in "total"."""
        draws = slice(int(self._ensemble.has_optimum), None)
        means = self._items[draws].sum(axis=-1)
        chance, doubt = self._variance[draws].mean(axis=0), np.var(means - means[0], axis=0)
        values = np.stack([chance, doubt, chance + doubt], axis=-1)[None]
        coords = {**self._coords, "source": ["chance", "doubt", "total"]}
        return Estimate(values, POOLED, name="cost variance", coords=coords, notes=self._notes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the mean cost of each item, by age if there are several."""
        return self.by_item().plot(ax)

    def __repr__(self) -> str:
        if self._coords:
            return f"IllnessCost by age\n{self.mean()!r}"
        mean, std = readable(float(self.mean())), readable(float(self.std()))
        return f"IllnessCost with mean {mean} and standard deviation {std} ({source_of(self._ensemble)})"

    def _moments(self, costing: Costing, cohort: Cohort) -> Moments:
        self._ensemble = costing.ensemble(cohort.courses)
        self._observed |= any(course.observed is not None for course in cohort.courses)
        self._notes = list(
            dict.fromkeys([*self._notes, *(n for course in cohort.courses for n in course.notes)])
        )
        return costing.moments(cohort.courses, cohort.sex, cohort.people, cohort.onset)

    def _by_age(self, values: Sequence[Floats]) -> Floats:
        return np.stack(values, axis=1) if self._coords else values[0]

    def _estimate(self, values: Floats, name: str) -> Estimate:
        return Estimate(values, self._ensemble, name=name, coords=self._coords, notes=self._notes)

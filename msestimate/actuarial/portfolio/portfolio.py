"""A portfolio made of groups of identical policies, which share the draws of one fit."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.engines.distributions.aggregate_distribution import AggregateDistribution
from msestimate.actuarial.engines.distributions.base import Distribution
from msestimate.actuarial.health_economics.yearly_costs import YearlyCosts
from msestimate.actuarial.life.life import Life
from msestimate.actuarial.life.lives import Lives
from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.core.arguments import is_number
from msestimate.core.errors import ModelError, counted
from msestimate.core.estimate import Estimate, paired, source_of
from msestimate.core.parallel import Executor, check_executor, run_all

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Cover: TypeAlias = Contract | YearlyCosts
Group: TypeAlias = tuple[Life | Lives, Cover, Any] | tuple[Life | Lives, Cover]

_MOST_POLICIES = 10**9
_FORM = "Each group is (life, contract, number of policies), as in Portfolio([(life, cover, 1000)])."


class Portfolio:
    """Groups of (life, contract, number of policies). The lives are independent, once the rates are given.

    Every policy is valued at the same draw, so process risk averages away as the portfolio grows, and
    parameter risk does not. With nᵢ policies of mean mᵢ and variance sᵢ² in a draw, the total has the mean
    Σ nᵢmᵢ and the variance Σ nᵢsᵢ² in that draw.

    A life that is a mix stands for people drawn from it one by one. With `Lives`, the number is for each
    life, or is a list or a dict as in `Lives.average`; left out, it is the table's weights, or else 1. A
    contract may also be `YearlyCosts`, which has benefits and no premiums.

    The groups are shared out over any `executor`: one of `concurrent.futures`, or a Dask client. It does not
    change any result. For a table with a row for each policy, use `Policies`.
    """

    def __init__(self, groups: Sequence[Group], *, executor: Executor = None, progress: bool = True) -> None:
        check_executor(executor)
        self._run = partial(run_all, executor=executor, progress=progress, label="Portfolio")
        if not isinstance(groups, list | tuple):
            raise ModelError(f"A portfolio is a list of groups, not a {type(groups).__name__}. {_FORM}")
        self._groups = Counter[tuple[Life, Cover]]()
        for group in groups:
            for life, cover, policies in _members(group):
                self._groups[life, cover] += policies
        self._groups = +self._groups
        if not self._groups:
            raise ModelError(f"A portfolio needs at least one policy. {_FORM}")
        self._ensemble = reduce(paired, (life._ensemble for life, _ in self._groups))

    @property
    def policies(self) -> int:
        """The number of policies in all."""
        return self._groups.total()

    def npv(self) -> NPVDistribution:
        """The distribution of the present value of all the benefits."""
        return self._npv

    def loss(self) -> NPVDistribution:
        """The distribution of all benefits less all premiums. Each life pays as in `Life.loss`."""
        return self._loss

    def probability_of_loss(self, *, capital: float = 0.0, predictive: bool = False) -> Estimate:
        """The probability that the loss exceeds `capital`: in each draw, or with the draws pooled."""
        return self._probability_of_loss(capital, "probability_of_loss", predictive=predictive)

    def chance_of_loss(self, *, capital: float = 0.0, predictive: bool = False) -> Estimate:
        """Another name for `probability_of_loss`."""
        return self._probability_of_loss(capital, "chance_of_loss", predictive=predictive)

    def margin(self, p: float | Sequence[float]) -> Estimate:
        """What must be added to the reserve for it to be enough with probability p.

        The reserve is the mean loss at the estimate. The margin covers process risk and parameter risk
        together, so it is one number.
        """
        enough = self._loss.predictive().quantile(p)
        margin = enough.values - float(self._loss.mean())
        return Estimate(margin, enough.ensemble, name="margin", coords=enough.coords, notes=enough.notes)

    def summary(self, p: float = 0.995) -> pd.DataFrame:
        """The loss's mean, std, value at risk and tail value at risk at the level p.

        A last row, "chance_of_loss", has `probability_of_loss()`. The columns are those of
        `Estimate.summary`, and then the `predictive` figure.
        """
        if not is_number(p):
            raise ModelError(f"`p` is one level, such as 0.995, not {p!r}.")

        def figures(predictive: bool) -> list[Estimate]:
            loss = self._loss.predictive() if predictive else self._loss
            return [
                loss.mean(),
                loss.std(),
                loss.quantile(p),
                loss.tail_value_at_risk(p),
                self.probability_of_loss(predictive=predictive),
            ]

        rows = pd.Index(["mean", "std", "value_at_risk", "tail_value_at_risk", "chance_of_loss"], name="loss")
        table = pd.concat([figure.summary() for figure in figures(False)]).set_axis(rows)
        return table.assign(predictive=[float(figure) for figure in figures(True)])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the cdf of the loss, with its interval and the predictive cdf."""
        from msestimate.plotting.distributions import plot_portfolio_loss

        # The predictive range may be far wider than that of one draw, so each gets points of its own.
        loss, pooled = self._loss, self._loss.predictive()
        amounts = np.unique([np.linspace(*one._plot_range(0.001, 0.999), 201) for one in (pooled, loss)])
        return plot_portfolio_loss(loss._plotted(amounts, pooled), float(pooled.quantile(0.995)), ax)

    def plot_pooling(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the standard deviation of the benefits per policy, as a portfolio of this make-up grows."""
        from msestimate.plotting.distributions import plot_pooling

        process, parameter, _ = self._npv.variance_by_risk().point
        return plot_pooling(process, parameter, self.policies, ax)

    def __repr__(self) -> str:
        policies = "1 policy" if self.policies == 1 else f"{self.policies:,} policies"
        return (
            f"Portfolio of {policies} in {counted(len(self._groups), 'group')} ({source_of(self._ensemble)})"
        )

    def _probability_of_loss(self, capital: float, name: str, *, predictive: bool) -> Estimate:
        if not is_number(capital) or math.isinf(capital):
            raise ModelError(f"`capital` is one amount of money, not {capital!r}.")
        covered = (self._loss.predictive() if predictive else self._loss).cdf(capital)
        return Estimate(1 - covered.values, covered.ensemble, name=name, notes=covered.notes)

    @cached_property
    def _npv(self) -> NPVDistribution:
        return self._total("npv")

    @cached_property
    def _loss(self) -> NPVDistribution:
        if not all(isinstance(cover, Contract) for _, cover in self._groups):
            raise ModelError("Yearly costs have no premiums, so this portfolio has no loss. Use npv().")
        return self._total("loss")

    def _total(self, name: str) -> NPVDistribution:
        each = self._run(partial(_distribution_of, name), list(self._groups))
        groups = list(zip(each, self._groups.values(), strict=True))
        total = each[0] if self.policies == 1 else AggregateDistribution(groups, self._run)
        return NPVDistribution(total, name=name)


def _distribution_of(name: str, group: tuple[Life, Cover]) -> Distribution:
    life, cover = group
    if not isinstance(cover, Contract):
        return cover.npv(life)._distribution
    return (life.npv if name == "npv" else life.loss)(cover)._distribution


def _members(group: Any) -> Iterator[tuple[Life, Cover, int]]:
    if not (
        isinstance(group, list | tuple)
        and len(group) in (2, 3)
        and isinstance(group[0], Life | Lives)
        and isinstance(group[1], Contract | YearlyCosts)
    ):
        found = [type(part).__name__ for part in (group if isinstance(group, list | tuple) else [group])]
        raise ModelError(f"{_FORM} One has {', '.join(found) or 'nothing'}.")
    lives, cover, *given = group
    if isinstance(lives, Life):
        lives, numbers = [lives], given or [1]
    elif given and not (isinstance(given[0], Mapping) or np.ndim(given[0])):
        numbers = given * len(lives)
    else:
        numbers = (lives._listed(given[0]) if given else lives._weights).tolist()
    for life, number in zip(lives, numbers, strict=True):
        if not (is_number(number) and 0 <= number <= _MOST_POLICIES and number % 1 == 0):
            raise ModelError(
                f"A number of policies is a whole number from 0 to {_MOST_POLICIES:,}, not {number!r}."
            )
        yield life, cover, int(number)

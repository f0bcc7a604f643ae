"""Pictures of a cost of illness and of a portfolio."""

import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, PercentFormatter

from msestimate.actuarial.health_economics.cost_of_illness.illness_cost import IllnessCost
from msestimate.actuarial.portfolio.portfolio import Portfolio
from msestimate.core.errors import FitWarning
from msestimate.core.estimate import readable
from msestimate.plotting.estimates import plot_estimate
from msestimate.plotting.style import COLOURS, INK, new_axes, number_ticks, tidied


def plot_illness_cost(cost: IllnessCost, ax: Axes | None = None) -> Axes:
    """The mean cost of each item: curves along age, or else points with intervals."""
    return plot_estimate(cost.by_item(), ax)


def plot_portfolio(portfolio: Portfolio, ax: Axes | None = None) -> Axes:
    """The cdf of the loss over the predictive range, which may be far wider than a draw's."""
    loss = portfolio.loss()
    pooled = loss.predictive()
    with warnings.catch_warnings():
        # These figures only frame the picture. The curves themselves may still warn.
        warnings.simplefilter("ignore", FitWarning)
        ends = [one.quantile([0.001, 0.999]).point for one in (pooled, loss)]
    amounts, at_risk = (
        np.unique([np.linspace(low, high, 201) for low, high in ends]),
        float(pooled.quantile(0.995)),
    )
    unit, words = (1e6, ", in millions") if np.abs(amounts).max() > 2e6 else (1.0, "")
    cdf, ax = loss.cdf(amounts), ax or new_axes()
    ax.plot(amounts, cdf.point, color=COLOURS[0], label="Known rates" if cdf.ensemble.certain else "Estimate")
    if not cdf.ensemble.certain:
        ax.fill_between(amounts, *cdf.interval(), color=COLOURS[0], alpha=0.2, lw=0, label="95% interval")
        ax.plot(amounts, pooled.cdf(amounts).point, color=COLOURS[1], ls="--", label="Predictive")
    ax.axvline(at_risk, color=INK, lw=1, ls="-.", label="99.5% value at risk")
    ax.set(
        xlabel=f"Present value of benefits less premiums{words}",
        ylabel="Chance of at most this",
        ylim=(0, 1.02),
    )
    ax.yaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    number_ticks(ax.xaxis)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: readable(value / unit + 0.0)))
    ax.legend(loc="upper left", framealpha=0.9, edgecolor="none")
    return tidied(ax)


def plot_pooling(portfolio: Portfolio, ax: Axes | None = None) -> Axes:
    """Per policy, the part from chance falls as 1/√n, and the part from doubt about the rates stays."""
    chance, doubt, _ = portfolio.npv().variance_split().point
    policies, ax = portfolio.policies, ax or new_axes()
    sizes = np.geomspace(1, max(1e6, 10 * policies), 200)
    by_chance, by_doubt = np.sqrt(chance / policies / sizes), np.full(len(sizes), np.sqrt(doubt) / policies)
    if doubt > 0:
        ax.plot(sizes, np.hypot(by_chance, by_doubt), color=INK, label="Total")
        ax.plot(sizes, by_doubt, color=COLOURS[1], ls="--", label="Doubt about the rates")
    ax.plot(sizes, by_chance, color=COLOURS[0], ls="--", label="Chance")
    ax.axvline(policies, color=INK, lw=1, ls=":", label="This portfolio")
    ax.set(xscale="log", yscale="log" if chance > 0 else "linear", xlabel="Policies")
    ax.set_ylabel("Present value per policy: standard deviation")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: readable(value)))
    ax.legend(loc="upper right", framealpha=1, edgecolor="none")
    return tidied(ax)

"""Plots of the distribution of a present value: its cdf, and how pooling shrinks its standard deviation."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, PercentFormatter

from msestimate.plotting.style import COLOURS, INK, Floats, new_axes, number_text, number_ticks, tidied


@dataclass(frozen=True)
class Cdf:
    """A distribution function at some amounts. Under parameter risk it has an interval, and a predictive."""

    amounts: Floats
    point: Floats
    label: str
    interval: tuple[Floats, Floats] | None = None
    predictive: Floats | None = None


def plot_npv(cdf: Cdf, mean: float, value_at_risk: float, x_label: str, ax: Axes | None = None) -> Axes:
    """The cdf for one life, with its mean and its 99.5% quantile."""
    ax = _cdf_axes(cdf, x_label, 1.2, ax)
    ax.axvline(mean, color=INK, lw=1, ls=":", label="Mean")
    ax.axvline(value_at_risk, color=INK, lw=1, ls="-.", label="99.5% quantile")
    ax.legend(loc="lower right", framealpha=1, edgecolor="none")
    return ax


def plot_portfolio_loss(cdf: Cdf, value_at_risk: float, ax: Axes | None = None) -> Axes:
    """The cdf of a portfolio's loss, with its 99.5% value at risk."""
    unit, words = (1e6, ", in millions") if np.abs(cdf.amounts).max() > 2e6 else (1.0, "")
    ax = _cdf_axes(cdf, f"Present value of benefits less premiums{words}", None, ax)
    ax.axvline(value_at_risk, color=INK, lw=1, ls="-.", label="99.5% value at risk")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number_text(value / unit + 0.0)))
    ax.legend(loc="upper left", framealpha=0.9, edgecolor="none")
    return ax


def plot_pooling(process: float, parameter: float, policies: int, ax: Axes | None = None) -> Axes:
    """From the two parts of a portfolio's variance. Per policy, only process risk falls, as 1/√n."""
    ax, sizes = ax or new_axes(), np.geomspace(1, max(1e6, 10 * policies), 200)
    process_sd = np.sqrt(process / policies / sizes)
    parameter_sd = np.full(len(sizes), np.sqrt(parameter) / policies)
    if parameter > 0:
        ax.plot(sizes, np.hypot(process_sd, parameter_sd), color=INK, label="Total")
        ax.plot(sizes, parameter_sd, color=COLOURS[1], ls="--", label="Parameter risk")
    ax.plot(sizes, process_sd, color=COLOURS[0], ls="--", label="Process risk")
    ax.axvline(policies, color=INK, lw=1, ls=":", label="This portfolio")
    ax.set(xscale="log", yscale="log" if process > 0 else "linear", xlabel="Policies")
    ax.set_ylabel("Present value per policy: standard deviation")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: number_text(value)))
    ax.legend(loc="upper right", framealpha=1, edgecolor="none")
    return tidied(ax)


def _cdf_axes(cdf: Cdf, x_label: str, predictive_width: float | None, ax: Axes | None) -> Axes:
    ax = ax or new_axes()
    ax.plot(cdf.amounts, cdf.point, color=COLOURS[0], label=cdf.label)
    if cdf.interval is not None:
        ax.fill_between(cdf.amounts, *cdf.interval, color=COLOURS[0], alpha=0.2, lw=0, label="95% interval")
    if cdf.predictive is not None:
        ax.plot(
            cdf.amounts, cdf.predictive, color=COLOURS[1], ls="--", lw=predictive_width, label="Predictive"
        )
    ax.set(xlabel=x_label, ylabel="Probability of at most this", ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    number_ticks(ax.xaxis)
    return tidied(ax)

"""Plots of a fitted curve beside the observed values: rates, mortality, survival and costs by age."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from msestimate.plotting.estimates import Estimates, plot_estimates
from msestimate.plotting.style import COLOURS, INK, label, log_ticks, new_axes, number_ticks, tidied

_CLOCKS = {"age": "Age, at the middle of each band", "time": "Time in years, at the middle of each band"}


def plot_observed_rates(rates: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Points for what was observed, and for the model a line with the range in which they should lie."""
    ax, clock = ax or new_axes(), rates.index.names[-1]
    transitions = rates.index.get_level_values("transition")
    handles: list[Line2D] = []
    for place, transition in enumerate(transitions.unique()):
        own, colour = rates[transitions == transition].sort_values("start"), COLOURS[place % len(COLOURS)]
        middle = (own["start"] + own["end"]) / 2
        ax.fill_between(middle, own["lower"], own["upper"], color=colour, alpha=0.18, lw=0)
        handles += ax.plot(middle, own["expected"], color=colour, label=label(transition))
        ax.plot(middle, own["observed"], "o", color=colour, ms=5, clip_on=False, zorder=3)
    seen = rates[["observed", "expected"]].to_numpy()
    if seen.min() > 0 and seen.max() > 20 * seen.min():
        ax.set(yscale="log", ylim=(seen.min() / 2, None))
        log_ticks(ax.yaxis)
    else:
        # The range of a thin band must not flatten all the rest.
        ax.set_ylim(0, 1.05 * np.clip(rates["upper"].max(), seen.max(), 1.5 * seen.max()) or 1.0)
        number_ticks(ax.yaxis)
    ax.set(xlabel=_CLOCKS[str(clock)], ylabel="Transitions for each person-year")
    handles.append(Line2D([], [], color=INK, marker="o", ms=5, ls="", label="Observed"))
    names = [str(handle.get_label()) for handle in handles]
    ax.legend(handles, names, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return tidied(ax)


def plot_mortality(rates: Estimates, crude: pd.DataFrame | None, ax: Axes) -> Axes:
    """The force of mortality by age. `crude` has the `start`, `end`, `deaths` and `exposure` of age bands."""
    plot_estimates(rates, "age", ax)
    ax.set(yscale="log", ylabel="Force of mortality, a year")
    ax.autoscale(axis="y")
    log_ticks(ax.yaxis)
    if crude is not None:
        # An age band without deaths has no place on the logarithmic scale.
        seen = crude[(crude["deaths"] > 0) & (crude["exposure"] > 0)]
        middle = (seen["start"] + seen["end"]) / 2
        _observed(middle, seen["deaths"] / seen["exposure"], "Deaths / exposure", ax)
    return ax


def plot_survival(survival: Estimates, crude: pd.DataFrame | None, ax: Axes) -> Axes:
    """Crude rates give a survival curve only if their age bands follow on from the curve's first age."""
    first = survival.coords["age"][0]
    plot_estimates(survival, "age", ax)
    ax.set(ylim=(0, 1.02), ylabel=f"Survival from age {first:.4g}")
    if crude is not None:
        starts, ends = crude["start"].clip(first), crude["end"]
        if np.allclose(starts, [first, *ends.iloc[:-1]]) and crude["exposure"].all():
            hazard = (crude["deaths"] / crude["exposure"] * (ends - starts)).cumsum()
            _observed(ends, np.exp(-hazard), "From the crude rates", ax)
    return ax


def plot_costs_by_age(fitted: Estimates, given: pd.Series, ax: Axes | None = None) -> Axes:
    """The costs by age that costs by state imply, and those that were given."""
    ax = plot_estimates(fitted, "age", ax)
    ax.lines[-1].set_label("From the costs by state")
    ax.plot(given.index, given, "o", ms=3, color=COLOURS[1], label="Given")
    if np.diff(given.index).max(initial=1) > 1:
        ax.set_xlabel("Age at the start of the band")
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, loc="upper left")
    return ax


def _observed(ages: pd.Series, values: pd.Series, name: str, ax: Axes) -> None:
    ax.lines[-1].set_label("Model")
    ax.plot(ages, values, "o", ms=2.5, color=COLOURS[1], label=name, zorder=1)
    ax.legend(frameon=False)

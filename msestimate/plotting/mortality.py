"""A fitted curve of mortality, beside the deaths that it was fitted to."""

import numpy as np
from matplotlib.axes import Axes

from msestimate.core.estimate import Estimate
from msestimate.models.aging.likelihood.deaths import AgeBands
from msestimate.plotting.estimates import plot_estimate
from msestimate.plotting.style import COLOURS, log_ticks


def plot_mortality(rates: Estimate, crude: AgeBands | None, ax: Axes) -> Axes:
    """The force of mortality. A band without deaths has no place on the logarithmic scale."""
    plot_estimate(rates, ax, "age")
    ax.set(yscale="log", ylabel="Force of mortality, a year")
    ax.autoscale(axis="y")
    log_ticks(ax.yaxis)
    if crude is not None:
        seen = crude[(crude.deaths > 0) & (crude.exposure > 0)]
        _observed((seen.start + seen.end) / 2, seen.deaths / seen.exposure, "Deaths / exposure", ax)
    return ax


def plot_survival(survival: Estimate, crude: AgeBands | None, ax: Axes) -> Axes:
    """Crude rates give a survival curve only if their bands follow on from the curve's first age."""
    first = survival.coords["age"][0]
    plot_estimate(survival, ax, "age")
    ax.set(ylim=(0, 1.02), ylabel=f"Survival from age {first:.4g}")
    if crude is not None:
        starts = np.maximum(crude.start, first)
        if np.allclose(starts, [first, *crude.end[:-1]]) and crude.exposure.all():
            hazard = np.cumsum(crude.deaths / crude.exposure * (crude.end - starts))
            _observed(crude.end, np.exp(-hazard), "From the crude rates", ax)
    return ax


def _observed(ages: np.ndarray, values: np.ndarray, label: str, ax: Axes) -> None:
    ax.lines[-1].set_label("Model")
    ax.plot(ages, values, "o", ms=2.5, color=COLOURS[1], label=label, zorder=1)
    ax.legend(frameon=False)

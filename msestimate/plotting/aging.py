"""Pictures of lifetimes, of health at each age, and of costs by state against the costs by age."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from msestimate.actuarial.life.costs_by_state import StateCosts
from msestimate.actuarial.life.phase_type_lifetime import PhaseType
from msestimate.core.arguments import one_of
from msestimate.core.estimate import Estimate
from msestimate.plotting.estimates import has_numbered_states, plot_estimate
from msestimate.plotting.style import COLOURS, INK

_CURVES = {
    "density": "Density a year",
    "survival": "Chance of being alive",
    "cdf": "Chance of having died",
    "hazard": "Hazard a year",
}
_SHOWN = 0.999  # of those who are ever absorbed


def plot_lifetime(lifetime: PhaseType, ax: Axes | None, curve: str) -> Axes:
    one_of(curve, _CURVES, "curve")
    law, ensemble = lifetime._law, lifetime._ensemble
    levels = law.start[-1] + _SHOWN * (law.absorbed - law.start[-1])
    end = float(Estimate(law.quantiles(levels[:, None])[:, 0], ensemble, name="end"))
    ax = plot_estimate(getattr(lifetime, curve)(np.linspace(0, end if 0 < end < np.inf else 1.0, 201)), ax)
    ax.set_ylabel(_CURVES[curve] + ("" if ensemble.certain else ", with a 95% band"))
    ax.set_ylim(bottom=0)
    return ax


def plot_health_distribution(shares: Estimate, ax: Axes | None = None, along: str | None = None) -> Axes:
    """The share of the survivors in each state, with a curve for each age."""
    ax = plot_estimate(shares, ax, along)
    if along == "age" or not has_numbered_states(shares.coords):
        return ax
    bands = "" if shares.ensemble.certain else ", with 95% bands"
    ax.set(xlabel="Physiological state", ylabel=f"Share of the survivors{bands}")
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    top, last = shares.interval()[1][..., :-1].max(), shares.point[..., -1].max()
    if last > 1.5 * top > 0:
        # The very old pile up in the last state, which would flatten every other curve.
        ax.set_ylim(-0.04 * top, 1.15 * top)
        text = f"up to {last:.0%} in the last state"
        ax.annotate(text, (0.98, 0.98), xycoords="axes fraction", ha="right", va="top", color=INK)
    return ax


def plot_cost_fit(costs: StateCosts, ax: Axes | None = None) -> Axes:
    ax = plot_estimate(costs.fitted, ax, "age")
    ax.lines[-1].set_label("From the costs by state")
    ax.plot(costs.target.index, costs.target, "o", ms=3, color=COLOURS[1], label="Given")
    if np.diff(costs.target.index).max(initial=1) > 1:
        ax.set_xlabel("Age at the start of the band")
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, loc="upper left")
    return ax

"""Pictures of a cost of illness and of a portfolio."""

from matplotlib.axes import Axes

from msestimate.actuarial.illness_cost import IllnessCost
from msestimate.report.plots import plot_estimate


def plot_illness_cost(cost: IllnessCost, ax: Axes | None = None) -> Axes:
    """The mean cost of each item: curves along age, or else points with intervals."""
    return plot_estimate(cost.by_item(), ax)

"""Pictures of the distribution of an amount of money."""

from matplotlib.axes import Axes

from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.plotting.estimates import plot_npv


def plot_distribution(distribution: NPVDistribution, ax: Axes | None = None) -> Axes:
    """The cdf, on an axis that says whether premiums have been taken off."""
    ax = plot_npv(distribution, ax)
    if distribution.name.endswith("loss"):
        ax.set_xlabel("Loss: present value of the benefits less the premiums")
    return ax

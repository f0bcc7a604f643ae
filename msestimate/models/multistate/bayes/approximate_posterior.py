"""An approximate posterior, for data too large for NUTS: Laplace's, corrected by importance weights."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from msestimate.core import progress as bars
from msestimate.inference.bayes import convergence
from msestimate.inference.bayes.pareto_smoothing import Weights
from msestimate.inference.bayes.runs import Run
from msestimate.inference.settings import Settings
from msestimate.models.multistate.bayes.laplace import Laplace
from msestimate.models.multistate.bayes.posterior import Posterior

if TYPE_CHECKING:
    from msestimate.models.multistate.pymc_model.posterior_density import Density


class ApproximatePosterior(Posterior):
    """Independent draws, kept as one chain. `converged` means that the importance weights bear them out."""

    method = "laplace"
    _title = "Approximate posterior (Laplace)"
    _remarks = ("The posterior is approximate: it comes from Laplace's method, not from NUTS.",)

    @property
    def pareto_k(self) -> float:
        """How heavy the tail of the importance weights is. Above 0.7, uneven ones cannot be relied on."""
        return float(self._trace.statistics.attrs["pareto_k"])

    @property
    def effective_draws(self) -> float:
        """The number of draws from the exact posterior that the weighted ones are worth."""
        return float(self._trace.statistics.attrs["effective_draws"])


def approximate(
    density: "Density", laplace: Laplace, settings: Settings, progress: bool
) -> tuple[Run, list[str], list[str]]:
    """The draws, their notes, and a warning if the weights show them to be poor."""
    rng, count = np.random.default_rng(settings.seed), settings.draws
    points, proposed = laplace.propose(count, rng)
    heights = np.empty(count)
    with bars.track(count, "Weighing draws", show=progress) as advance, np.errstate(all="ignore"):
        for i, point in enumerate(points):
            heights[i] = density.value(point)
            advance()
    weights = Weights.smoothed(heights - proposed)
    k, size, usable = weights.pareto_k, weights.effective_size, weights.usable
    points = points[weights.resample(rng)] if usable else laplace.draw(count, rng)
    statistics = xr.Dataset(attrs={"pareto_k": k, "effective_draws": size})
    shape = "nearly even" if weights.even else f"Pareto k {k:.2f}, limit {weights.largest_k:.2f}"
    figures = f"{shape}; {int(size):,} effective draws of {count:,}"
    notes, warnings = list(ApproximatePosterior._remarks), []
    if usable:
        notes.append(f"The draws were resampled by their importance weights ({figures}).")
    else:
        warnings.append(
            f"The importance weights show Laplace's approximation to be poor ({figures}), so its intervals "
            "cannot be trusted. The weights are too uneven to correct it, and were not used. Sample with "
            "method='nuts'."
        )
    needed = convergence.SMALLEST_ESS
    if usable and size < needed:
        enough = 1000 * int(np.ceil(2 * needed * count / size / 1000))
        warnings.append(
            f"The approximate posterior has only {int(size)} effective draws (need {needed}), so its "
            f"intervals cannot be trusted. Sample again with draws={enough}, or with method='nuts'."
        )
    return Run(density.run(points).posterior, statistics), notes, warnings

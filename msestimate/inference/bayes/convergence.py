"""Whether chains have converged, and what to do if not."""

from collections.abc import Mapping, Sequence

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import counted
from msestimate.inference.settings import Settings

LARGEST_R_HAT = 1.01
SMALLEST_ESS = 400


def faults(labels: Sequence[str], diagnostics: Mapping[str, Floats], divergences: int) -> list[str]:
    """Each way in which a run falls short. A diagnostic that is NaN fails."""
    found = [counted(divergences, "divergence")] if divergences else []
    worst = int(np.argmax(diagnostics["r_hat"]))
    if not diagnostics["r_hat"][worst] <= LARGEST_R_HAT:
        found.append(f"R-hat {diagnostics['r_hat'][worst]:.3f} for {labels[worst]!r} (limit {LARGEST_R_HAT})")
    for part in ("bulk", "tail"):
        sizes = diagnostics[f"ess_{part}"]
        worst = int(np.argmin(sizes))
        if not sizes[worst] >= SMALLEST_ESS:
            found.append(
                f"{part} ESS {np.floor(sizes[worst]):.0f} for {labels[worst]!r} (need {SMALLEST_ESS})"
            )
    return found


def warning(found: Sequence[str], settings: Settings, divergences: int) -> str:
    options = [f"draws={max(2 * settings.draws, 1000)}", f"tune={max(2 * settings.tune, 1000)}"]
    if settings.chains < 4:
        options.append("chains=4")
    if divergences:
        options.append(f"target_accept={max(0.99, 1 - (1 - settings.target_accept) / 10):.10g}")
    return (
        f"The sampler has not converged, so its intervals cannot be trusted: {'; '.join(found)}. "
        f"Sample again with {', '.join(options)}, or simplify the model."
    )

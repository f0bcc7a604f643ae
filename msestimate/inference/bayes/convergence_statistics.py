"""R-hat and the bulk and tail effective sample sizes (Vehtari et al. 2021), from ArviZ, for any run."""

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.inference.bayes import arviz_versions

_FEWEST_DRAWS = 4  # in a chain


def diagnostics(draws: Floats) -> dict[str, Floats]:
    """Of draws by chain, draw and parameter. What cannot be judged is NaN, and so fails every limit.

    ArviZ gives no R-hat for a single chain, so its halves are taken as two.
    """
    by_parameter = np.moveaxis(draws, -1, 0)
    chains, length = draws.shape[:2]
    half = length // 2
    compared = by_parameter
    if chains == 1:
        compared = np.concatenate([by_parameter[..., :half], by_parameter[..., -half:]], axis=1)
    long_enough = compared.shape[-1] >= _FEWEST_DRAWS
    return {
        "r_hat": arviz_versions.r_hat(compared) if long_enough else np.full(len(compared), np.nan),
        "ess_bulk": arviz_versions.bulk_ess(by_parameter),
        "ess_tail": arviz_versions.tail_ess(by_parameter),
    }

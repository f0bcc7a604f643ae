"""A converged posterior for `cav` against msm's point estimate. against_msm.py calls this."""

from itertools import count

import pandas as pd
from harness import Timing, row, timed

import msestimate as ms


def posterior_row(model: ms.MultiState, visits: pd.DataFrame, msm: Timing) -> bool:
    """From the table to the judged posterior, on the defaults, with a new seed each time."""
    seeds, found = count(1), []

    def sample() -> None:
        panel = ms.Panel(visits, subject="PTNUM", time="years", exact_entry=[4])
        found.append(model.sample(panel, seed=next(seeds), progress=False))

    ours = timed(sample, repeats=3)
    tables = pd.concat([posterior.summary() for posterior in found])
    deviance = max(-2 * posterior.loglik for posterior in found)
    # A typical draw lies above the optimum by the number of coefficients, so the mean must do better.
    agree = all(posterior.converged for posterior in found) and deviance < msm.answer + len(
        found[0].summary()
    )
    how = (
        f"R-hat ≤ {tables.r_hat.max():.3f}, ESS ≥ {tables[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}; "
        f"−2 log L {deviance:.1f} at the mean and {msm.answer:.1f} at msm's optimum"
    )
    work = "A converged posterior for that model"
    return row(work, "msm's point estimate", ours, msm, target=2, agree=agree, how=how)

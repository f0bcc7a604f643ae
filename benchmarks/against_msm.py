"""Fits of cav against R's msm, and its log-density against plain PyMC.

Every fit starts from a table in memory, has exact deaths, and ends with standard errors.
"""

import warnings
from functools import partial
from statistics import median

import numpy as np
import pandas as pd
from harness import Timing, finish, row, run_r, timed
from posterior import posterior_row

import msestimate as ms

TRANSITIONS = ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"]
COVARIATES = (
    "~ last_age + dage + sex"  # msm holds age from one visit to the next, so it is not the clock here
)
AGREEMENT = 0.002  # in −2 log L
PRIOR_SD = 10.0


def panel_of(visits: pd.DataFrame) -> ms.Panel:
    return ms.Panel(visits, subject="PTNUM", time="years", exact_entry=[4])


def fit_cav(visits: pd.DataFrame, formula: str) -> float:
    """−2 log L, or NaN if the fit has not converged or lacks standard errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.FitWarning)  # with covariates, one effect has no bound
        fit = ms.MultiState(TRANSITIONS, formula=formula).fit(panel_of(visits))
    table = fit.summary()
    return -2 * fit.loglik if fit.converged and table.sd[table.status == "ok"].gt(0).all() else np.nan


def time_msm(repeats: int, fnscale: int, *formula: str) -> tuple[str, Timing]:
    version, deviance, *seconds = run_r("fit_msm.R", ms.datasets.path("cav"), repeats, fnscale, *formula)
    return f"msm {version}, `fnscale={fnscale}`", Timing(float(deviance), median(map(float, seconds)))


def fit_row(work: str, ours: Timing, peer: str, theirs: Timing, target: float) -> bool:
    """A higher likelihood counts as agreement, within reason."""
    agree = -1.0 < ours.answer - theirs.answer <= AGREEMENT
    how = f"−2 log L {ours.answer:.3f} and {theirs.answer:.3f}"
    return row(work, peer, ours, theirs, target=target, agree=agree, how=how)


def density_row(visits: pd.DataFrame) -> bool:
    """Both sides are PyMC models with the same priors, compiled alike. Only their likelihoods differ."""
    import pymc as pm
    from plain_pymc import log_density, plain_model

    likelihood = ms.MultiState(TRANSITIONS).likelihood(panel_of(visits))
    with pm.Model() as model:
        likelihood.observe(pm.Normal("logs", 0.0, PRIOR_SD, shape=len(TRANSITIONS)))
    point = likelihood.start + 0.1
    ours = timed(partial(log_density(model), point), calls=500)
    theirs = timed(partial(log_density(plain_model(visits, TRANSITIONS, PRIOR_SD)), point), calls=10)
    error = np.abs(np.hstack(ours.answer) / np.hstack(theirs.answer) - 1).max()
    work, how = "Log-density and gradient on `cav`", f"value and gradient within {error:.0e} of their size"
    return row(work, "plain PyMC with `expm`", ours, theirs, target=30, agree=error < 1e-9, how=how)


def main() -> None:
    visits = ms.datasets.cav().rename(columns={"age": "last_age"})
    ours = timed(partial(fit_cav, visits, "~ 1"), repeats=25)
    peer, theirs = time_msm(7, 1)  # its default scale, which is quicker here than 4000
    met = [fit_row("Fit `cav`, constant rates", ours, peer, theirs, 25)]

    ours = timed(partial(fit_cav, visits, COVARIATES), repeats=15)
    peer, theirs = time_msm(1, 4000, COVARIATES.replace("last_age", "age"))
    met.append(fit_row("The same with three covariates on all seven transitions", ours, peer, theirs, 200))
    met.append(posterior_row(ms.MultiState(TRANSITIONS, formula=COVARIATES), visits, theirs))
    finish([*met, density_row(visits)])


if __name__ == "__main__":
    main()

"""The aging models on Swedish cohorts born in 1811, 1861 and 1911, from the Human Mortality Database.

    python validation/aging_cohorts.py FILE [fit] [sample] [pooled]

FILE has the columns cohort, sex, age, deaths and exposure. Those data may not be redistributed. The script
prints the tables of docs/aging.md, and fails if a run does not converge or a band misses.
"""

import sys
import time
from itertools import product

import numpy as np
import pandas as pd

import msestimate as ms

COHORTS, SEXES = (1911, 1861, 1811), ("male", "female")


def observed_expectancy(rows, age):
    """With a constant rate in each year of age, up to the last at which anyone died."""
    rows = rows[(rows.age >= age) & (rows.deaths > 0)]
    rates = (rows.deaths / rows.exposure).to_numpy()
    return (np.exp(rates - rates.cumsum()) * -np.expm1(-rates) / rates).sum()


def timed(method, rows, **options):
    start = time.process_time()
    fit = method(ms.Exposures.from_deaths(rows[rows.age < 100], age="age"), seed=1, **options)
    return fit, f"{time.process_time() - start:.0f} s"


def band(fit, rows, **who):
    """The cells of a table that compare life expectancy at 40, and whether its band covers."""
    years, observed = fit.expectancy(40, **who), observed_expectancy(rows, 40)
    lower, upper = years.interval()
    return [f"{years:.2f} ({lower:.2f}–{upper:.2f})", f"{observed:.2f}"], lower < observed < upper


def mixing(posterior):
    table, runs = posterior.summary(), 1 + any("first run" in note for note in posterior.notes)
    return [f"{table.r_hat.max():.3f}", f"{table[['ess_bulk', 'ess_tail']].min(axis=None):.0f}", runs]


def show(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def each_cohort(table):
    for cohort, sex in product(COHORTS, SEXES):
        yield f"{cohort} {sex}", table[(table.cohort == cohort) & (table.sex == sex)]


def fit(table):
    show("Cohort", "Deviance", "Dispersion", "Largest error in survival", "Window", "e₄₀", "Observed", "CPU")
    for name, rows in each_cohort(table):
        found, seconds = timed(ms.PhaseTypeAging("lin-liu").fit, rows)
        crude = np.exp(-(rows.deaths / rows.exposure)[:100].cumsum().to_numpy())
        error = np.abs(found.survival(list(range(1, 101))).point - crude).max()
        window = "{:.0f}–{:.0f}".format(*found.summary().estimate[["window_after", "window_until"]])
        cells, covers = band(found, rows)
        dispersion = found.dispersion()["dispersion"].item()
        show(name, f"{found.deviance:.0f}", f"{dispersion:.1f}", f"{error:.4f}", window, *cells, seconds)
        yield found.converged and covers


def sample(table):
    show("Cohort", "R-hat", "ESS", "Runs", "e₄₀", "Observed", "CPU")
    for name, rows in each_cohort(table):
        posterior, seconds = timed(ms.PhaseTypeAging("lin-liu").sample, rows, progress=False)
        cells, covers = band(posterior, rows)
        show(name, *mixing(posterior), *cells, seconds)
        yield posterior.converged and covers


def pooled(table):
    men = table[(table.sex == "male") & (table.age >= 30)]
    posterior, seconds = timed(ms.PhaseTypeAging("reduced", group="cohort").sample, men, progress=False)
    print(posterior)
    show("Cohort", "R-hat", "ESS", "Runs", "e₄₀", "Observed", "CPU")
    for cohort in COHORTS:
        cells, covers = band(posterior, men[men.cohort == cohort], covariates={"cohort": cohort})
        show(cohort, *mixing(posterior), *cells, seconds)
        yield posterior.converged and covers
    print(posterior.expectancy(40, groups="new"))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (fit, sample, pooled)}
    data = pd.read_csv(sys.argv[1])
    verdicts = [verdict for name in sys.argv[2:] or studies for verdict in studies[name](data)]
    sys.exit(not all(verdicts))

"""The 200-state aging model's likelihood and gradient, against SciPy's `expm` with finite differences."""

import numpy as np
import pandas as pd
from harness import finish, row, timed
from scipy.linalg import expm
from scipy.stats import poisson

import msestimate as ms
from msestimate.core.arrays import Floats
from msestimate.models.aging.estimation_setup import Problem
from msestimate.models.aging.likelihood.likelihood import Noise

AGES, EXPOSURE = 100, 20_000.0
MODEL = ms.PhaseTypeAging("lin-liu", states=200)
DIFFERENCE = 1e-7


def mean_deaths(point: Floats) -> Floats:
    """The peer at its best: one exponential for a year, then a product for each age."""
    onward, death = MODEL._law.rates(MODEL._coordinates.parameters(point))
    year = expm(np.diag(-onward - death) + np.diag(onward[:-1], 1))
    probabilities, survival = np.eye(len(year))[0], [1.0]
    for _ in range(AGES):
        probabilities = probabilities @ year
        survival.append(probabilities.sum())
    return -EXPOSURE * np.diff(np.log(survival))


def main() -> None:
    coordinates, rng = MODEL._coordinates, np.random.default_rng(1)
    deaths = rng.poisson(mean_deaths(coordinates.centre))
    point = coordinates.centre + 0.05 * coordinates.sd * rng.standard_normal(len(coordinates.sd))
    cells = pd.DataFrame({"age": np.arange(AGES), "deaths": deaths, "exposure": EXPOSURE})
    likelihood = Problem.of(MODEL, ms.Exposures.from_deaths(cells, age="age"), None).searches[0].likelihood

    def compiled() -> tuple[float, Floats]:
        rates, slopes = coordinates.rates(point)
        reading = likelihood.read(rates, Noise())
        return reading.value, slopes.reshape(len(point), -1) @ reading.by_rates

    def differenced() -> tuple[float, Floats]:
        """Forward differences, which take half as long as central ones."""
        steps = DIFFERENCE * coordinates.sd
        value, *moved = (
            poisson.logpmf(deaths, mean_deaths(p)).sum() for p in (point, *point + np.diag(steps))
        )
        return value, (np.array(moved) - value) / steps

    ours, theirs = timed(compiled, calls=100), timed(differenced)
    value_gap = abs(ours.answer[0] / theirs.answer[0] - 1)
    gradient_gap = np.abs(ours.answer[1] - theirs.answer[1]).max() / np.abs(theirs.answer[1]).max()
    how = f"values within {value_gap:.0e}, and {len(point)} slopes within {gradient_gap:.0e} of the largest"
    work, peer = "Likelihood and gradient of the 200-state aging model", "SciPy's `expm`, finite differences"
    finish(
        [row(work, peer, ours, theirs, target=10, agree=value_gap < 1e-9 and gradient_gap < 1e-4, how=how)]
    )


if __name__ == "__main__":
    main()

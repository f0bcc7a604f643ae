"""Whether 95% intervals cover a known truth as often as they say. Run by `make validate`."""

import numpy as np
import pytest

import msestimate as ms

from cohorts import ILLNESS, simulate

SLOPE = 0.08
MODEL = ms.MultiState(dict.fromkeys(ILLNESS, "~ 1") | {"H -> S": "~ age"})
TRUTH = ms.known(ILLNESS | {"H -> S": lambda age: ILLNESS["H -> S"] * np.exp(SLOPE * (min(age, 120) - 60))})
COVER = ms.Contract(annuity={"S": 1}, premium_states=["H"], interest=0.03)


def answers(fit):
    life = fit.life(state="H", age=60)
    return life.expectancy()["total"], life.premium(COVER)


@pytest.mark.parametrize(("method", "cohorts"), [("fit", 400), ("sample", 40)])
def test_intervals_of_the_expectancy_and_the_premium_cover_the_truth(method, cohorts):
    truths, covered = [float(answer) for answer in answers(TRUTH)], np.zeros(2)
    for seed in range(cohorts):
        panel = ms.Panel(simulate(ILLNESS, 300, seed=seed, slopes={"H -> S": SLOPE}), exact_entry=["D"])
        fit = (
            MODEL.fit(panel, seed=seed) if method == "fit" else MODEL.sample(panel, seed=seed, progress=False)
        )
        intervals = [answer.interval() for answer in answers(fit)]
        covered += [low <= truth <= high for truth, (low, high) in zip(truths, intervals, strict=True)]
    print(f"{method}: expectancy and premium covered in {covered} of {cohorts} cohorts")
    assert covered / cohorts == pytest.approx([0.95, 0.95], abs=3 * np.sqrt(0.95 * 0.05 / cohorts))

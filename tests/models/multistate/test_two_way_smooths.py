"""The term s(age, duration)."""

import numpy as np
import pandas as pd
import pytest

import msestimate as ms

EXITS = ["ill -> dead", "ill -> well"]
CLOCKS = {"duration": "state"}
AGE, DURATION = (
    axis.ravel() for axis in np.meshgrid(np.arange(50, 90, 2), np.arange(0, 5, 0.25), indexing="ij")
)


def truth(age, duration):
    """An early excess that fades with age, which no sum of a curve in each can follow."""
    return -3 + 0.04 * (age - 50) + 2 * np.exp(-duration / 1.5) * ((90 - age) / 40) ** 2


@pytest.fixture(scope="module")
def cells():
    events = np.random.default_rng(1).poisson(3000 * np.exp(truth(AGE + 1, DURATION + 0.125)))
    frame = {
        "from": "ill",
        "to": "dead",
        "age": AGE,
        "duration": DURATION,
        "events": events,
        "exposure": 3000,
    }
    return ms.Exposures(pd.DataFrame(frame), age="age", width=2)


@pytest.mark.slow
def test_a_surface_is_recovered_and_saved(cells, tmp_path):
    model = ms.MultiState({EXITS[0]: "~ s(age, duration, df=6)"}, clocks=CLOCKS)
    model.sample(cells, seed=1, method="laplace").save(tmp_path / "fit.nc")
    fit = ms.load(tmp_path / "fit.nc")
    ages, durations = np.array([53, 65, 85]), np.array([0.25, 1, 2.5, 4.5])
    found = np.log(fit.rates(age=ages, clocks={"duration": durations}).draws.squeeze("transition"))
    found = found.transpose("draw", "age", "duration").to_numpy()
    assert (np.abs(found.mean(axis=0) - truth(ages[:, None], durations)) < 4 * found.std(axis=0)).all()
    assert found.std(axis=0).max() < 0.03
    assert sum("sd(" in label for label in fit.summary().index) == 5


def test_a_shared_surface_is_shared_in_all_its_parts():
    options = {"formula": "~ s(age, log1p(`years ill`))", "clocks": {"years ill": "state"}}
    model = ms.MultiState(EXITS, shared={"s(age, log1p(`years ill`))": "all"}, **options)
    assert repr(model).count("is shared by") == 3
    assert repr(ms.MultiState(**model._arguments())) == repr(model)


@pytest.mark.parametrize("term", ["s(age, age)", "s(age, duration, df=30)", "s(age, duration, sex)"])
def test_a_malformed_surface_is_refused(term):
    with pytest.raises(ms.ModelError, match=r"s\(age, duration, df=8\)"):
        ms.MultiState({EXITS[0]: f"~ {term}"}, clocks=CLOCKS)

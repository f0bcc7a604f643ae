"""The checks take any fit that implements their protocols, and refuse one that does not."""

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.inference.diagnostics.protocols import ExposureRows
from msestimate.inference.fit.check_methods import Checking

YEARS = 1000.0
DEATHS = ms.Exposures.from_deaths(
    pd.DataFrame({"age": range(60, 80), "exposure": YEARS, "deaths": [45, 55] * 10})
)


class BareFit(Checking):
    """A fit with no capability."""

    method, converged, _origin = "known", True, None


class ConstantRate:
    """The part of a generating model that exposures need."""

    draws, covariates, has_formulas = 0, (), False

    def __init__(self, rate):
        self.rate = rate

    def read_exposures(self, exposures):
        cells = np.arange(len(exposures.to_frame()))
        return ExposureRows(cells, exposures.transitions, 0 * cells, {}, lambda rates: YEARS * rates[:, 0])

    def rates(self, values, length):
        return lambda draw: np.full((len(length), 1), self.rate)

    def variance(self, means, kinds, kind):
        return means


class ConstantFit(BareFit):
    def __init__(self, rate):
        self.rate = rate

    def _generating_model(self, source):
        return ConstantRate(self.rate)


def test_a_generating_model_is_all_that_the_simulated_checks_need():
    checks = ConstantFit(0.05).check(DEATHS)
    assert checks.ok
    assert checks["events by age"].table["expected"].sum() == pytest.approx(1000)
    assert not ConstantFit(0.03).check_events(DEATHS).ok
    assert isinstance(ConstantFit(0.05).replicate(DEATHS, seed=1), ms.Exposures)


def test_a_missing_capability_is_named():
    fit = BareFit()
    assert "no one model to simulate" in fit.check(DEATHS).skipped["simulated checks"]
    with pytest.raises(ms.ModelError, match="no one model to simulate"):
        fit.replicate(DEATHS)
    with pytest.raises(ms.ModelError, match="Only a posterior"):
        fit.check_priors()
    with pytest.raises(ms.DataError, match="must be a life table"):
        fit.check_life_table(DEATHS)

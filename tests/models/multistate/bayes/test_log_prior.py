"""The log prior density of a posterior, against its formula."""

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.core.errors import collected_warnings


def sampled(model, data):
    with collected_warnings():  # the chains are short
        return model.sample(data, seed=1, chains=2, draws=100, tune=200, progress=False)


@pytest.mark.slow
def test_the_density_has_the_priors_of_mean_stays_and_sds():
    frame = pd.DataFrame(
        {"from": "S", "to": ["H", "D"] * 3, "events": 5, "exposure": 20, "g": np.repeat([1, 2, 3], 2)}
    )
    data = ms.Exposures(frame)
    stay = sampled(ms.MultiState(["S -> H", "S -> D"], priors={"S": {"mean_stay": [1, 4]}}), data)
    rates = stay.rates().values
    on_stay = -((np.log(2 * rates.sum(axis=1)) / (np.log(4) / 3.92)) ** 2) / 2
    ratio = np.log(rates[:, 0] / rates[:, 1])  # the other coordinate, whose distribution is normal
    rest = stay._log_densities().log_prior(data) - on_stay
    assert np.polyval(np.polyfit(ratio, rest, 2), ratio) == pytest.approx(rest, abs=1e-3)

    pooled = sampled(ms.MultiState({"S -> H": "~ (1 | g)", "S -> D": "~ 1"}), data)
    priors, draws = pooled.prior_summary(), pooled._draws.coefficients
    plain = (
        -(((draws - priors["estimate"].to_numpy()[:2]) / priors["sd"].to_numpy()[:2]) ** 2).sum(axis=1) / 2
    )
    plain -= pooled.idata.posterior["spread"].values.ravel() ** 2 / 2
    assert pooled._log_densities().log_prior(None) == pytest.approx(
        plain + np.log(2) - 1.5 * np.log(2 * np.pi)
    )

"""R-hat and the effective sample sizes, also of a single chain."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from msestimate.inference.bayes import convergence_statistics
from msestimate.inference.bayes.arviz_versions import load_arviz


@pytest.mark.parametrize(("chains", "length"), [(4, 400), (2, 101), (3, 9), (2, 4), (1, 200)])
def test_they_are_arvizs_for_slow_antithetic_tied_and_parted_chains(chains, length):
    noise = np.random.default_rng(0).normal(size=(chains, length))
    series = [lfilter([1], [1, -memory], noise) for memory in (0, 0.5, 0.95, 1, -0.6)]
    own = 1 + np.arange(chains)[:, None]
    draws = np.stack([*series, noise.round(), noise + own, noise * own], axis=-1)

    def dataset(values):
        return xr.Dataset({"x": (("chain", "draw", "parameter"), values)})

    az, found = load_arviz(), convergence_statistics.diagnostics(draws)
    r_hat = az.rhat(dataset(draws if chains > 1 else draws.reshape(2, length // 2, -1)))
    np.testing.assert_allclose(found["r_hat"], r_hat.x, rtol=1e-10)
    np.testing.assert_allclose(found["ess_bulk"], az.ess(dataset(draws), method="bulk").x, rtol=1e-10)
    tail = az.ess(dataset(draws), method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(found["ess_tail"], tail.x, rtol=1e-10)


def test_a_stuck_or_undefined_parameter_has_no_r_hat():
    draws = np.random.default_rng(0).normal(size=(2, 50, 3))
    draws[..., 0], draws[1, 7, 1] = 2.0, np.nan
    assert np.isnan(convergence_statistics.diagnostics(draws)["r_hat"]).tolist() == [True, True, False]


def test_a_single_chain_that_drifts_has_a_high_r_hat_and_a_very_short_one_has_none(caplog):
    noise = np.random.default_rng(0).normal(size=(1, 401, 2))
    noise[0, :, 1] += np.linspace(0, 3, 401)
    steady, drifting = convergence_statistics.diagnostics(noise)["r_hat"]
    assert steady < 1.02 < 1.2 < drifting
    short = convergence_statistics.diagnostics(noise[:, :5])
    assert np.isnan(short["r_hat"]).all()
    assert np.isfinite(short["ess_bulk"]).all()
    assert not caplog.records


def test_the_scale_of_a_parameter_changes_nothing():
    draws = np.random.default_rng(0).lognormal(size=(2, 100, 1)) * [1, 2.0**-1000, 2.0**1000]
    for values in convergence_statistics.diagnostics(draws).values():
        assert values == pytest.approx(values[0])

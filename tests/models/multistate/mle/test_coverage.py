"""A slice of the coverage study that `make validate` runs, and the truths that it rests on."""

import numpy as np
import pytest

import msestimate as ms

import coverage_study as study
import simulator


def test_the_closed_forms_agree_with_simulated_lives():
    n = 200_000
    paths = simulator.live(study.RATES, n, np.random.default_rng(0))
    *_, expectancy, premium, quantile = study.truths()
    discounted = np.exp(-study.FORCE * paths.times)
    paid_in, paid_out = -np.diff(discounted, axis=1).T / study.FORCE
    paid_out = paid_out * (paths.states[:, 1] == 1)
    for errors in (
        paths.deaths - expectancy,
        paid_out - premium * paid_in,
        (paid_out <= quantile) - study.TAIL,
    ):
        assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(n)


def test_the_quadrature_gives_the_packages_band_of_the_npv_quantile():
    data = ms.Exposures(
        simulator.exposure_cells(simulator.live(study.RATES, 500, np.random.default_rng(0)), 5, study.RATES)
    )
    fit = study.MODEL.fit(data, draws=128)
    quantile = fit.life(state="H").npv(study.COVER).quantile(study.TAIL)
    bands = np.array([quantile.interval(level) for level in study.LEVELS])
    assert study.quantile_bands(fit) == pytest.approx(bands, rel=0.002)


@pytest.mark.parametrize("kind", study.KINDS)
def test_bands_cover_as_often_as_they_say(kind):
    found = study.tally(study.outcomes(study.Design("fit", kind, 500), range(60)))
    assert not found.refused.any()
    assert np.abs(found.errors).max() < 3.5  # of 15 shares

import numpy as np
import pandas as pd
import pytest
from scipy import special

import msestimate as ms
from msestimate.inference.bayes.arviz_versions import load_arviz

from cohorts import deaths

CELLS = ms.Exposures(pd.DataFrame({"from": ["H"], "to": ["D"], "events": [6], "exposure": [100]}))


def test_a_gamma_prior_of_ones_own_gives_the_conjugate_posterior_as_a_fit(tmp_path):
    load_arviz()
    import pymc as pm

    likelihood = ms.MultiState(["H -> D"]).likelihood(CELLS)
    with pm.Model():
        likelihood.observe(pm.math.log(pm.Gamma("rate", 4, 50, shape=1)))
        trace = pm.sample(random_seed=1, nuts_sampler="nutpie", chains=4, progressbar=False)
    likelihood.to_fit(trace).save(tmp_path / "own.nc")
    fit = ms.load(tmp_path / "own.nc")
    row, logs = fit.summary().iloc[0], np.log(fit.life(state="H").expectancy()["total"].draws)
    assert fit.converged
    assert abs(logs.mean() - (np.log(150) - special.digamma(10))) < 4 * row.sd / np.sqrt(row.ess_bulk)
    with pytest.raises(ms.ModelError, match="Call `observe` first"):
        likelihood.to_fit(trace, name="other")
    with pytest.raises(ms.ModelError, match="not recorded by this likelihood"):
        ms.MultiState({"alive -> dead": "~ age"}).likelihood(
            ms.Exposures.from_deaths(deaths(lambda _: 0.1, seed=1))
        ).to_fit(trace)
    with pm.Model(), pytest.raises(ms.ModelError, match="one vector of 1"):
        likelihood.observe(pm.Normal("b", shape=2))


def test_collinear_columns_are_left_to_the_users_priors():
    frame = deaths(lambda _: 0.1, seed=1, ages=range(4), region=list("nnss"), district=list("abcd"))
    model = ms.MultiState({"alive -> dead": "~ 0 + region + district"})
    likelihood = model.likelihood(ms.Exposures.from_deaths(frame))
    assert len(likelihood.parameters) == 5
    assert np.exp(likelihood.start[0]) == pytest.approx(frame.deaths[0] / 5000, rel=0.01)


def test_a_model_with_priors_of_its_own_is_refused():
    with pytest.raises(ms.ModelError, match="Your model gives all the priors"):
        ms.MultiState(["H -> D"], priors={"H -> D": {"rate": [0.1, 1]}}).likelihood(CELLS)

"""A family of models written wholly here, on the seams that docs/architecture.md names.

The death rate is exp(polynomial in age), and the data are exposures. The prior is flat, so a constant rate
has a gamma posterior.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import gammaln, xlogy

import msestimate as ms
from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.ensemble import Ensemble
from msestimate.core.state_graph import Graph
from msestimate.inference.bayes.runs import draw_until_converged
from msestimate.inference.bayes.trace import Trace
from msestimate.inference.fit.estimated_fit import ParametricFit
from msestimate.inference.fit.posterior import SampledFit
from msestimate.inference.fitting_record import Record
from msestimate.inference.mle.normal_draws import normal_deviations, sobol_points
from msestimate.inference.mle.optimiser import newton
from msestimate.inference.parameter_table import summarised
from msestimate.inference.refitting import made_from
from msestimate.inference.settings import Settings
from msestimate.observations import digests
from msestimate.observations.provenance import Provenance

from pymc_tools import Sampler, observe, pm

OLDEST = 120.0


class Polynomial:
    states, live_states, transitions = ("alive", "dead"), ("alive",), ("alive -> dead",)
    covariates = groups = ()
    _graph = Graph.of([("alive", "dead")])

    def __init__(self, degree):
        self.labels = [f"power {power}" for power in range(degree + 1)]

    def columns(self, ages):
        return np.vander((np.minimum(ages, OLDEST) - 70) / 10, len(self.labels), increasing=True)

    def fit(self, data):
        likelihood = Likelihood(self, data)
        found = likelihood.maximum
        root = found.directions / np.sqrt(found.information)
        draws = found.point + normal_deviations(sobol_points(1024, len(root), seed=0), root)
        record = Record(found.value, found.converged, seed=0, data=likelihood.provenance)
        return made_from(PolynomialFit(self, record, np.vstack([found.point, draws])), data)

    def to_pymc(self, data):
        with pm.Model(coords={"parameter": self.labels}) as model:
            observe(Likelihood(self, data), pm.Flat("coefficient", dims="parameter"))
        return model

    def sample(self, data, seed):
        likelihood, settings = Likelihood(self, data), Settings.of(seed, None, None, None, None)

        def judge(run, settings):
            return Trace.diagnosed(self.labels, run.values("coefficient"), run.statistics, settings)

        with Sampler(
            self.to_pymc(data), settings, start={"coefficient": likelihood.maximum.point}
        ) as sampler:
            _, trace, notes = draw_until_converged(
                partial(sampler.draw, progress=False), judge, settings, False
            )
        loglik = likelihood.pointwise(trace.draws.mean(axis=(0, 1))).sum()
        record = Record(
            loglik, not trace.faults, seed, tuple(notes), (*trace.warnings,), likelihood.provenance
        )
        return made_from(PolynomialPosterior(self, record, trace), data)


class Likelihood:
    """It gives the optimiser its objective, and is what the PyMC model observes."""

    def __init__(self, model, data):
        cells = data.to_frame()
        self.outcomes, self.years = cells["events"].to_numpy(), cells["exposure"].to_numpy()
        self.matrix, self.units = model.columns(cells["age"].to_numpy() + 0.5), cells["age"].tolist()
        n, seen = len(cells), digests.of_cells(data, np.ones(len(cells), dtype=bool))
        self.provenance = Provenance("", 0, 0, self.years.sum(), (), (), n, units=n, observations=seen)
        self.maximum = newton(self.value_and_gradient, np.zeros(len(model.labels)))

    def means(self, coefficients):
        return self.years * np.exp(coefficients @ self.matrix.T)

    def pointwise(self, coefficients):
        means = self.means(coefficients)
        return xlogy(self.outcomes, means) - means - gammaln(self.outcomes + 1)

    def value_and_gradient(self, coefficients):
        return self.pointwise(coefficients).sum(), (self.outcomes - self.means(coefficients)) @ self.matrix

    def simulate(self, coefficients, rng):
        return rng.poisson(self.means(coefficients))


@dataclass
class PolynomialRates:
    model: Polynomial
    coefficients: np.ndarray
    ensemble: Ensemble
    clocks = ("age",)

    def table(self, clocks):
        return np.exp(self.model.columns(clocks["age"]) @ self.coefficients.T)[:, None], ()

    def from_start(self, start, needed):
        def at(years, columns):
            rates = self.table({"age": start["age"] + years})[0]
            return rates if columns is None else rates[:, :, columns]

        end = OLDEST - start["age"]
        return Intensities(
            self.model._graph, self.ensemble, at, breaks=(end,), smooth=True, constant_from=end
        )


class PolynomialFit(ParametricFit):
    method = "mle"
    observed = property(lambda self: {"age": (60.0, 90.0)})
    _estimated = property(lambda self: len(self.model.labels))

    def __init__(self, model, record, coefficients):
        super().__init__(model, record)
        self._coefficients = coefficients

    @cached_property
    def _ensemble(self):
        is_mle = self.method == "mle"
        return Ensemble(str(self._coefficients.sum()), len(self._coefficients) - is_mle, is_mle)

    def summary(self, level=0.95):
        return summarised(self._coefficients, self._ensemble, self.model.labels, level)

    def score(self, data):
        return Likelihood(self.model, data).pointwise(self.summary()["estimate"].to_numpy()).sum()

    def _rates(self, covariates, holds):
        return PolynomialRates(self.model, self._coefficients, self._ensemble)


class PolynomialPosterior(SampledFit, PolynomialFit):
    method = "bayes"

    def __init__(self, model, record, trace):
        super().__init__(model, record, trace.draws.reshape(-1, len(model.labels)))
        self._trace = trace

    def _unit_terms(self, partition, relation):
        return CellTerms(Likelihood(self.model, *partition.sources), self._trace.draws)


class CellTerms:
    passes, identified = 1, True

    def __init__(self, likelihood, draws):
        self._likelihood, self._draws = likelihood, draws.reshape(-1, draws.shape[-1])
        self.provenance, self.draw_shape = likelihood.provenance, draws.shape[:2]
        self.used = np.ones(len(likelihood.outcomes), dtype=bool)

    def at(self, draws):
        chosen = self._draws.mean(axis=0, keepdims=True) if draws is None else self._draws[draws]
        return self._likelihood.pointwise(chosen)


AGES = np.arange(60, 90)
CELLS = pd.DataFrame({"age": AGES, "exposure": 300.0})
CELLS["deaths"] = np.random.default_rng(0).poisson(300 * 0.03 * np.exp(0.02 * (AGES - 70)))
DATA = ms.Exposures.from_deaths(CELLS, age="age")


@pytest.fixture(scope="module")
def constant():
    return Polynomial(0).sample(DATA, seed=1)


def test_it_is_fitted_and_ranked_beside_another_family():
    usual = ms.MultiState({"alive -> dead": "~ age"}).fit(DATA)
    fits = {"flat": Polynomial(0).fit(DATA), "line": Polynomial(1).fit(DATA), "usual": usual}
    assert float(fits["flat"].rates(age=70)) == pytest.approx(CELLS.deaths.sum() / CELLS.exposure.sum())
    table = ms.compare(fits)
    assert table.index[-1] == "flat"
    assert table.aic["line"] == pytest.approx(table.aic["usual"])
    assert "Fit by maximum likelihood" in fits["line"]._repr_html_()


def test_it_is_valued_with_an_interval():
    fit = Polynomial(1).fit(DATA)
    level, slope = fit.summary()["estimate"] * [1, 0.1]
    value = fit.life(state="alive", age=70).present_value(
        ms.Contract(annuity={"alive": 1}, force=0.03, term=30)
    )
    exact = quad(lambda t: np.exp(-0.03 * t - np.exp(level) * np.expm1(slope * t) / slope), 0, 30)[0]
    assert float(value) == pytest.approx(exact, rel=1e-6)
    assert value.interval()[0] < exact < value.interval()[1]


def test_its_posterior_is_the_conjugate_one(constant):
    assert constant.converged
    years = constant.life(state="alive", age=70).expectancy()["total"].values
    exact = stats.invgamma(CELLS.deaths.sum(), scale=CELLS.exposure.sum())
    assert abs(years.mean() - exact.mean()) < 4 * exact.std() / np.sqrt(constant.summary().ess_bulk.item())
    assert constant.idata.posterior["coefficient"].shape == (4, 1000, 1)


def test_its_posteriors_are_compared_by_loo_and_averaged(constant):
    deaths, years = CELLS.deaths, CELLS.exposure
    exact = stats.nbinom.logpmf(deaths, deaths.sum() - deaths, 1 - years / years.sum()).sum()
    fits = {"flat": constant, "line": Polynomial(1).sample(DATA, seed=1)}
    table = ms.compare(fits)
    assert table.index[0] == "line"
    # A cell's term has a variance of about p_loo / cells in the draws, and the terms' errors at most add up.
    error = np.sqrt(table.p_loo["flat"] * len(CELLS) / constant.summary().ess_bulk.item())
    assert abs(table.elpd["flat"] - exact) < 3 * error
    rates = [float(fit.rates(age=88)) for fit in (constant, ms.average(fits, weights={"flat": 0, "line": 1}))]
    assert rates[0] < rates[1] == pytest.approx(float(fits["line"].rates(age=88)), rel=0.01)

"""How often bands hold the truth, in simulated cohorts of an illness–death model."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np

import msestimate as ms
from msestimate.core.parallel import run_all

import simulator

RATES = {"H -> S": 0.08, "H -> D": 0.03, "S -> D": 0.25}
YEARS, FORCE, TAIL = 5, 0.03, 0.95
LEVELS = np.array([0.5, 0.8, 0.95])
KINDS = ("panel", "exposures", "counts")
QUANTITIES = ("Rate H → S", "Rate H → D", "Expectancy", "Premium", "NPV quantile")
MODEL = ms.MultiState(list(RATES))
COVER = ms.Contract(annuity={"S": 1}, premium_states=["H"], force=FORCE)
EFFORT = {"fit": {"draws": 1024}, "sample": {"chains": 2, "draws": 750, "tune": 150, "progress": False}}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def npv_quantile(onset, death, fatality):
    """The quantile of 1 a year while sick, by bisection on the chance of exceeding it.

    After an onset at t, the value passes x if the illness outlasts −ln(1 − δx·exp(δt))/δ.
    """
    onset, death, fatality = (np.atleast_1d(rate)[:, None] for rate in (onset, death, fatality))
    value, leaving = np.full(onset.shape, 0.5), onset + death  # δx
    for halving in range(2, 20):
        latest = -np.log(value) / FORCE
        times = latest * (_NODES + 1) / 2
        density = onset * np.exp(
            -leaving * times + fatality / FORCE * np.log1p(-value * np.exp(FORCE * times))
        )
        value += np.sign(latest / 2 * (density @ _WEIGHTS)[:, None] - (1 - TAIL)) / 2**halving
    return value[:, 0] / FORCE


def truths():
    onset, death, fatality = RATES.values()
    expectancy, premium = (1 + onset / fatality) / (onset + death), onset / (fatality + FORCE)
    return np.array([onset, death, expectancy, premium, npv_quantile(onset, death, fatality).item()])


@dataclass(frozen=True)
class Design:
    method: str
    kind: str
    size: int

    def fit(self, repeat):
        """The fit of one cohort. Its seed is its place in the study."""
        rng = np.random.default_rng(
            [list(EFFORT).index(self.method), KINDS.index(self.kind), self.size, repeat]
        )
        paths = simulator.live(RATES, self.size, rng)
        if self.kind == "panel":
            data = ms.Panel(simulator.visits(paths, YEARS, rng), exact_entry=["D"])
        elif self.kind == "exposures":
            data = ms.Exposures(simulator.exposure_cells(paths, YEARS, RATES))
        else:
            data = ms.Counts(simulator.snapshots(paths, YEARS))
        return getattr(MODEL, self.method)(data, seed=repeat, **EFFORT[self.method])


def quantile_bands(fit):
    """By level and end. The quadrature takes a hundredth of the time that `life.npv` does."""
    rates = fit.rates()
    draws = npv_quantile(*(rates[move].draws.to_numpy().ravel() for move in RATES))
    return np.quantile(draws, np.transpose([1 - LEVELS, 1 + LEVELS]) / 2)


def one_repeat(design, repeat):
    """Whether each band covers, by quantity and level, then whether there was a warning, and a refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ms.FitWarning)
        try:
            fit = design.fit(repeat)
            life, rates = fit.life(state="H"), fit.rates()
            answers = rates["H -> S"], rates["H -> D"], life.expectancy()["total"], life.premium(COVER)
        except ms.ModelError:
            return np.zeros((len(QUANTITIES), len(LEVELS)), dtype=bool), True, True
    bands = np.array(
        [*([answer.interval(level) for level in LEVELS] for answer in answers), quantile_bands(fit)]
    )
    truth = truths()[:, None]
    return (bands[..., 0] <= truth) & (truth <= bands[..., 1]), bool(caught), False


@dataclass(frozen=True)
class Tally:
    """By repeat. A refusal counts as a miss."""

    covered: np.ndarray
    warned: np.ndarray
    refused: np.ndarray

    @property
    def shares(self):
        return self.covered.mean(axis=0)

    @property
    def errors(self):
        """By quantity and level, how far the share is from the level, in Monte Carlo standard errors."""
        return (self.shares - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS) / len(self.covered))


def outcomes(design, repeats, executor=None):
    return run_all(partial(one_repeat, design), repeats, executor=executor, progress=True, label=str(design))


def tally(found):
    return Tally(*map(np.array, zip(*found, strict=True)))

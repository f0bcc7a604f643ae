"""Simulation-based calibration (Talts et al., 2018).

A truth is drawn from the prior, data from that truth, and a posterior from those data. If the prior, the
likelihood and the sampler are all right, the truth's rank among the posterior's draws is uniform. Each prior
is written out again here, so that a prior which is not what it says fails too.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.stats import chisquare, norm

import msestimate as ms

import simulator

KEPT, BINS = 99, 10
EFFORT = {"chains": 2, "draws": 500, "tune": 200, "progress": False}
Z = norm.ppf(0.975)


def normal(lower, upper, rng):
    """A draw from the normal law with this 95% range."""
    return rng.normal((lower + upper) / 2, (upper - lower) / (2 * Z))


def lognormal(lower, upper, rng):
    return np.exp(normal(np.log(lower), np.log(upper), rng))


def panel(rng, seed):
    """100 people at visits, with recovery, a covariate and dated deaths."""
    ranges = {"H -> S": [0.08, 0.4], "H -> D": [0.02, 0.1], "S -> H": [0.08, 0.4], "S -> D": [0.1, 0.5]}
    ratios, x = [0.4, 2.5], np.arange(100) % 2
    rates, ratio = {move: lognormal(*ends, rng) for move, ends in ranges.items()}, lognormal(*ratios, rng)
    paths = simulator.live(rates | {"H -> S": rates["H -> S"] * ratio**x}, len(x), rng)
    rows = simulator.visits(paths, 5, rng)
    priors = {move: {"rate": ends} for move, ends in ranges.items()}
    priors["H -> S"]["at"], priors["H -> S: x"] = {"x": 0}, {"hazard_ratio": ratios}
    model = ms.MultiState(dict.fromkeys(ranges, "~ 1") | {"H -> S": "~ x"}, priors=priors)
    posterior = model.sample(ms.Panel(rows.assign(x=x[rows.subject]), exact_entry=["D"]), seed=seed, **EFFORT)
    without, given = (posterior.rates(covariates={"x": value}) for value in (0, 1))
    onset, death, recovery, fatality = rates.values()
    years = np.linalg.solve([[onset + death, -onset], [-recovery, recovery + fatality]], [1, 1])[0]
    return posterior, {
        **{f"Rate {move.replace('->', '→')}": (rate, without[move].draws) for move, rate in rates.items()},
        "Hazard ratio": (ratio, (given["H -> S"] / without["H -> S"]).draws),
        "Expectancy": (years, posterior.life(state="H", covariates={"x": 0}).expectancy()["total"].draws),
    }


def hierarchical(rng, seed):
    """Deaths and exposures in ten groups of 5 to 500 people."""
    ends, widest, sizes = [0.03, 0.2], 1.0, np.geomspace(5, 500, 10).round().astype(int)
    rate, spread = lognormal(*ends, rng), abs(rng.normal(0, widest / Z))
    rates, group = rate * np.exp(rng.normal(0, spread, len(sizes))), np.repeat(np.arange(len(sizes)), sizes)
    paths = simulator.live({"A -> D": rates[group]}, len(group), rng)
    cells = pd.concat(
        simulator.exposure_cells(paths, 5, ["A -> D"], group == g).assign(g=g) for g in range(len(sizes))
    )
    priors = {"A -> D": {"rate": ends}, "sd(Intercept | g)": {"spread": [0, widest]}}
    model = ms.MultiState({"A -> D": "~ (1 | g)"}, priors=priors)
    posterior = model.sample(ms.Exposures(cells.reset_index(drop=True)), seed=seed, **EFFORT)
    smallest, largest = (posterior.rates(covariates={"g": g}).draws for g in (0, len(sizes) - 1))
    drawn = posterior.idata["posterior"]
    return posterior, {
        "Central rate": (rate, np.exp(drawn["coefficient"])),
        "Spread": (spread, drawn["spread"]),
        "Rate of the smallest group": (rates[0], smallest),
        "Rate of the largest group": (rates[-1], largest),
    }


def reduced_law(ranges, states, rng):
    """The rate of aging and each state's death rate, from the reduced model's prior."""

    def along(share, bend):
        return np.log1p(share * np.expm1(bend)) / bend

    while True:
        lifespan, at_80, rise = (
            lognormal(*ranges[name], rng) for name in ("lifespan", "death_at_80", "rise")
        )
        bend, ratios, pace = normal(*ranges["bend"], rng), np.array([50, 80]) / lifespan, states / lifespan
        younger, older = along(ratios / (1 + ratios**16) ** (1 / 16), bend)
        deaths = at_80 * np.exp(rise * (along(np.linspace(0, 1, states), bend) - older) / (older - younger))
        too_fast = max(np.log((pace + deaths[-1]) / (pace + 2)), 0) / 0.5
        if rng.uniform() < np.exp(-(too_fast**2) / 2):
            return pace, deaths


def aging(rng, seed):
    """Deaths and exposures at ages 40 to 99, of 1,000 lives that walk through 20 states."""
    ranges = {"lifespan": [90, 130], "death_at_80": [0.03, 0.2], "rise": [1.5, 4], "bend": [-2, 2]}
    pace, deaths = reduced_law(ranges, states := 20, rng)
    rates = {f"{i} -> {i + 1}": pace for i in range(states - 1)}
    rates |= {f"{i} -> dead": death + pace * (i == states - 1) for i, death in enumerate(deaths)}
    cells = simulator.deaths_by_age(simulator.live(rates, 1000, rng), np.arange(40, 100))
    model = ms.PhaseTypeAging("reduced", states=states, priors=ranges)
    posterior = model.sample(
        ms.Exposures.from_deaths(cells, age="age"), seed=seed, family="poisson", **EFFORT
    )
    drawn = posterior.state_rates()
    years = np.cumprod(pace / (pace + deaths)).sum() / pace
    return posterior, {
        "Rate of aging": (pace, drawn["1", "onward"].draws),
        "First death rate": (deaths[0], drawn["1", "death"].draws),
        "Middle death rate": (deaths[9], drawn["10", "death"].draws),
        "Last death rate": (deaths[-1] + pace, drawn[str(states), "death"].draws),
        "Expectancy at birth": (years, posterior.expectancy(0).draws),
    }


MODELS = {"Panel": panel, "Hierarchical": hierarchical, "Reduced aging": aging}


def ranks(name, repeat):
    """The truth's rank for each quantity, from 0 to `KEPT`. Runs that warn are kept, and counted."""
    rng = np.random.default_rng([2018, list(MODELS).index(name), repeat])
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always", ms.FitWarning)
        posterior, quantities = MODELS[name](rng, repeat)
    found = {"diverged": bool(posterior.idata["sample_stats"]["diverging"].any())}
    for quantity, (truth, draws) in quantities.items():
        draws = np.ravel(draws)
        found[quantity] = (draws[np.linspace(0, len(draws) - 1, KEPT).astype(int)] < truth).sum()
    return found


def evenness(found):
    """The ranks' counts in equal bins, and the p-value of their being uniform."""
    counts = np.bincount(np.asarray(found) * BINS // (KEPT + 1), minlength=BINS)
    return counts, chisquare(counts).pvalue

"""Plain twins of the aging models: dense generators, SciPy's `expm`, and simulated walks."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

ADULTS = {"lifespan": 105.0, "first_death": 8e-4, "last_death": 1.2, "shape": -0.08}


def generator(onward, death):
    return np.diag(-onward - death) + np.diag(onward[:-1], 1)


def reduced_rates(m, lifespan, first_death, last_death, shape, dies=True):
    i = np.arange(1, m + 1)
    if shape:
        death = ((m - i) / (m - 1) * first_death**shape + (i - 1) / (m - 1) * last_death**shape) ** (
            1 / shape
        )
    else:
        death = np.geomspace(first_death, last_death, m)
    return np.where(i < m, m / lifespan, 0), death + dies * (i == m) * m / lifespan


def occupancy(rates, ages):
    return expm(generator(*rates) * np.asarray(ages, dtype=float)[:, None, None])[:, 0]


def survival(rates, ages):
    return occupancy(rates, ages).sum(axis=1)


def density(rates, ages):
    return occupancy(rates, ages) @ rates[1]


def lifetimes(rates, n, rng):
    onward, death = rates
    ages, alive = np.zeros(n), np.ones(n, dtype=bool)
    for on, out in zip(onward, death, strict=True):
        ages += alive * rng.exponential(1 / (on + out), n)
        alive &= rng.random(n) < on / (on + out)
    return ages


def reduced_parameters(lifespan, death_at_80, rise, bend, xp=np):
    """From the quantities of `priors`: hˢ is linear in the state, and is fixed at ages 50 and 80."""
    at_50, at_80 = (age / lifespan / (1 + (age / lifespan) ** 16) ** (1 / 16) for age in (50, 80))
    power_at_50, power_at_80 = (1 + share * (xp.exp(bend) - 1) for share in (at_50, at_80))  # (h/h₁)ˢ
    shape = xp.log(power_at_80 / power_at_50) / rise
    first = death_at_80 / power_at_80 ** (1 / shape)
    return {
        "lifespan": lifespan,
        "first_death": first,
        "last_death": first * xp.exp(bend / shape),
        "shape": shape,
    }


def expected_cells(rates, people, first=30, last=100):
    """A cohort's deaths and exposure by age, without noise."""
    alive = people * survival(rates, np.arange(first, last + 1))
    deaths = -np.diff(alive)
    exposure = deaths / -np.diff(np.log(alive))
    return pd.DataFrame({"age": np.arange(first, last), "deaths": deaths, "exposure": exposure})


REGIONS = {"north": ADULTS, "south": ADULTS | {"lifespan": 98.0}, "east": ADULTS | {"first_death": 1.2e-3}}


def regions(states):
    """Deaths in three regions, whose variance is three times their mean."""
    cells = [
        expected_cells(reduced_rates(states, **truth), 20_000).assign(region=name)
        for name, truth in REGIONS.items()
    ]
    frame = pd.concat(cells, ignore_index=True)
    return frame.assign(deaths=np.random.default_rng(0).negative_binomial(frame.deaths / 2, 1 / 3))

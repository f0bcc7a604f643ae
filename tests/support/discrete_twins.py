"""Plain versions of yearly costs and of portfolios: enumeration, simulation and closed forms."""

from collections import defaultdict

import numpy as np
from scipy import optimize, stats
from scipy.linalg import expm

import msestimate as ms


def yearly_matrix(rates, states):
    generator = np.zeros((len(states), len(states)))
    for transition, rate in rates.items():
        generator[tuple(map(states.index, transition.split(" -> ")))] = rate
    return expm(generator - np.diag(generator.sum(axis=1)))


def enumerated(matrices, start, costs, factors):
    """Every value of the discounted sum, in order, with its probability.

    `costs` has {amount: probability} by state.
    """
    now = {(state, 0.0): probability for state, probability in enumerate(start) if probability}
    for matrix, factor in zip(matrices, factors, strict=True):
        later = defaultdict(float)
        for (state, total), probability in now.items():
            for amount, share in costs[state].items():
                for to in np.flatnonzero(matrix[state] > 0):
                    later[to, total + factor * amount] += probability * share * matrix[state, to]
        now = later
    values, which = np.unique([round(total, 9) for _, total in now], return_inverse=True)
    return values, np.bincount(which, list(now.values()))


def simulated_yearly(matrix, start, costs, v, lives, seed):
    """Discounted sums for lives that are followed until they reach the last state."""
    rng, ladder = np.random.default_rng(seed), np.cumsum(matrix, axis=1)
    states, totals, year = rng.choice(len(start), lives, p=start), np.zeros(lives), 0
    while (states < len(start) - 1).any():
        for state, who in [(state, np.flatnonzero(states == state)) for state in range(len(start) - 1)]:
            totals[who] += v**year * rng.choice(list(costs[state]), len(who), p=list(costs[state].values()))
            states[who] = np.searchsorted(ladder[state], rng.random(len(who)))
        year += 1
    return totals


class Claims:
    """The total of n lives, each of which claims with the probability p, for an exponential amount."""

    def __init__(self, n, p, mean):
        self.counts = np.arange(max(1, stats.binom.ppf(1e-14, n, p)), stats.binom.isf(1e-14, n, p) + 1)
        self.probabilities, self.none, self.mean = stats.binom.pmf(self.counts, n, p), (1 - p) ** n, mean

    def cdf(self, x):
        return self.none + self.probabilities @ stats.gamma.cdf(x, self.counts, scale=self.mean)

    def quantile(self, p):
        top = self.mean * (2 * self.counts[-1] + 50)
        return 0.0 if self.none >= p else optimize.brentq(lambda x: self.cdf(x) - p, 0, top)

    def tail_mean(self, p):
        x, k = self.quantile(p), self.counts
        above = [stats.gamma.sf(x, shape, scale=self.mean) for shape in (k + 1, k)]
        return x + self.probabilities @ (k * self.mean * above[0] - x * above[1]) / (1 - p)


def z_scores(cdf, sample, levels):
    """How far a cdf lies from a sample's, at the sample's quantiles, in binomial standard errors."""
    amounts = np.unique(np.quantile(sample, levels, method="inverted_cdf"))
    seen = np.searchsorted(np.sort(sample), amounts + 1e-11 * np.abs(amounts), side="right") / len(sample)
    return np.abs(cdf(amounts).point - seen) / np.sqrt(seen * (1 - seen) / len(sample))


def aging_life():
    """A man of 40 in the aging model of Govorun, Latouche and Loisel (2015), with 200 states."""
    i = np.arange(5, 201)
    death = np.r_[
        0.1671, 0.0097, 0.0003, 0.0149, 9.0987e-4 + 2.8939e-3 * ((i > 33) & (i <= 70)) + 1.8872e-15 * i**6.0
    ]
    onward = np.r_[1.7958, 0.5543, 3.5061, 0.6535, np.full(195, 2.3707), 0]
    start = expm(40 * (np.diag(-onward - death) + np.diag(onward[:-1], 1)))[0].clip(0)
    rates = {f"{n} -> dead": rate for n, rate in enumerate(death, 1)}
    rates |= {f"{n} -> {n + 1}": rate for n, rate in enumerate(onward[:-1], 1)}
    return ms.known(rates).life(state=dict(enumerate(start / start.sum(), 1)))

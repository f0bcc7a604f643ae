"""Aging lives with draws, built by hand, and their plain dense twins."""

import numpy as np
from scipy.linalg import expm

import msestimate as ms
from msestimate.actuarial.process.intensities import Intensities
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.ensemble import Ensemble
from msestimate.core.state_graph import Graph
from msestimate.markov.phase_type.coxian import walk


def chain_rates(draws, states=200, *, doubt=0.05, seed=0):
    """Onward and death rates by draw. As in a posterior, the pace of aging varies more than mortality."""
    pace, level, slope = np.random.default_rng(seed).normal(0, [0.06, doubt, doubt], (draws, 3)).T[..., None]
    ages = np.arange(states) / (states / 95 * np.exp(pace))
    onward = np.full(states, states / 95) * np.exp(pace)
    death = 0.001 + 0.04 * np.exp(level) * (ages / 70) ** (6 + slope)
    death[:, -1] += onward[:, -1]
    onward[:, -1] = 0.0
    return onward, death


def generator_of(onward, death):
    return np.diag(onward[:-1], 1) - np.diag(onward + death)


def health_at(onward, death, age):
    # SciPy's shortcut for triangular matrices loses digits where two exit rates nearly agree.
    order = np.roll(np.arange(len(death)), 1)
    probabilities = np.roll(expm(generator_of(onward, death)[np.ix_(order, order)] * age)[1], -1)
    return probabilities / probabilities.sum()


def chain_life(onward, death, age, *, only=None):
    """A life under all the draws, or under one of them as known rates."""
    if only is not None:
        onward, death = onward[[only]], death[[only]]
    n, rates = death.shape[1], np.hstack([onward[:, :-1], death]).T.copy()
    pairs = (*((i, i + 1) for i in range(n - 1)), *((i, n) for i in range(n)))
    graph = Graph((*map(str, range(1, n + 1)), "dead"), pairs)

    def at(times, columns):
        return np.repeat((rates if columns is None else rates[:, columns])[None], len(times), axis=0)

    ensemble = Ensemble("chain", len(death), certain=len(death) == 1)
    start = np.pad(walk(onward, death, np.array([float(age)]), True)[2][:, 0], ((0, 0), (0, 1)))
    return ms.Life._of([RiskClass(Intensities(graph, ensemble, at, age=age), start)])

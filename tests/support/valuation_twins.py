"""Slow, plain versions of the actuarial core, and lives built by hand to compare them on."""

import math

import numpy as np
from scipy.integrate import solve_ivp

from msestimate.actuarial.life.life import Life
from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.ensemble import Ensemble
from msestimate.core.state_graph import Graph

KNOWN = Ensemble("known", 1, certain=True)


def graph_of(transitions):
    return Graph.of([tuple(name.split(" -> ")) for name in transitions])


def intensities_of(rates, ensemble=None, **fields):
    """Each rate is a number, an array by column, or a function from times (a column vector) to either."""
    width = max(np.shape(np.atleast_1d(r(np.ones((1, 1))) if callable(r) else r))[-1] for r in rates.values())
    ensemble = ensemble or (KNOWN if width == 1 else Ensemble("draws", width))

    def at(times, columns):
        values = [rate(times[:, None]) if callable(rate) else rate for rate in rates.values()]
        picked = slice(None) if columns is None else columns
        return np.stack([np.broadcast_to(v, (len(times), width))[:, picked] for v in values], axis=1) * 1.0

    if any(map(callable, rates.values())) and "constant_from" not in fields:
        fields = {"smooth": True, "constant_from": math.inf, "breaks_known": False} | fields
    return Intensities(graph_of(rates), ensemble, at, **fields)


def life_of(rates, state=None, ensemble=None, **fields):
    intensities = intensities_of(rates, ensemble, **fields)
    return Life(intensities, intensities.graph.states[0] if state is None else state)


def amounts(graph, annuity, lump_sum):
    """Annuities by state, and lump sums by transition."""
    on_entry = np.array([lump_sum.get(graph.states[end], 0.0) for end in graph.destination])
    on_transition = np.array([lump_sum.get(name, 0.0) for name in graph.transitions])
    return np.array([annuity.get(state, 0.0) for state in graph.states]), on_entry + on_transition


def thiele(intensities, *, annuity=None, lump_sum=None, force=None, end, column=0):
    """The mean and standard deviation by starting state, from the backward equations of the moments."""
    graph, force = intensities.graph, force or {0: 0.0}
    a, b = amounts(graph, annuity or {}, lump_sum or {})
    b, n = graph.matrix(b), len(graph.states)

    def slope(t, y, delta, low, high):
        inside = np.clip([t], low + 1e-11, high - 1e-11)
        q, first, second = graph.matrix(intensities.at(inside, np.array([column]))[0, :, 0]), y[:n], y[n:]
        return np.r_[
            (delta + q.sum(1)) * first - a - (q * (b + first)).sum(1),
            (2 * delta + q.sum(1)) * second - 2 * a * first - (q * (b**2 + 2 * b * first + second)).sum(1),
        ]

    cuts = sorted({t for t in (*force, *intensities.breaks, intensities.constant_from) if t < end} | {end})
    y = np.zeros(2 * n)
    for high, low in zip(cuts[:0:-1], cuts[-2::-1], strict=True):
        delta = force[max(year for year in force if year <= low)]
        y = solve_ivp(slope, (high, low), y, "LSODA", args=(delta, low, high), rtol=1e-11, atol=1e-12).y[
            :, -1
        ]
    return y[:n], np.sqrt(np.maximum(y[n:] - y[:n] ** 2, 0))


def simulate(intensities, state, *, annuity=None, lump_sum=None, force=None, end, lives, seed, column=0):
    """Present values of independent lives, each stay drawn by inverting its hazard on a fine grid."""
    graph, force, rng = intensities.graph, force or {0: 0.0}, np.random.default_rng(seed)
    a, b = amounts(graph, annuity or {}, lump_sum or {})
    grid = np.linspace(0, end, 20_001)
    middle, step = (grid[1:] + grid[:-1]) / 2, grid[1]
    rates = intensities.at(middle, np.array([column]))[..., 0]
    delta = np.array(list(force.values()))[np.searchsorted(list(force), middle) - 1]
    log_discount = -np.r_[0, np.cumsum(delta * step)]
    certain = np.r_[0, np.cumsum(np.exp((log_discount[1:] + log_discount[:-1]) / 2) * step)]
    now, time, value = np.full(lives, graph.states.index(state)), np.zeros(lives), np.zeros(lives)
    while (time < end).any():
        for s in range(len(graph.states)):
            who, exits = np.flatnonzero((now == s) & (time < end)), np.flatnonzero(graph.origin == s)
            hazard = np.r_[0, np.cumsum(rates[:, exits].sum(1) * step)]
            leaves = np.interp(
                np.interp(time[who], grid, hazard) + rng.exponential(size=len(who)), hazard, grid
            )
            value[who] += a[s] * (np.interp(leaves, grid, certain) - np.interp(time[who], grid, certain))
            time[who], who = leaves, who[leaves < end]
            if len(who):
                odds = rates[(time[who] / step).astype(int)][:, exits].cumsum(1)
                transition = exits[(odds < rng.random((len(who), 1)) * odds[:, -1:]).sum(1)]
                value[who] += b[transition] * np.exp(np.interp(time[who], grid, log_discount))
                now[who] = graph.destination[transition]
    return value


def long_term_care(age=65):
    """Table 4 of Esquível et al. (2021), with the states numbered as there."""
    gamma = np.array([[0, 40, 43, 44, 50], [40, 0, 42, 43, 50], [43, 39, 0, 40, 46], [44, 43, 42, 0, 42]])
    alpha = np.array([[0, 60, 54, 52, 38], [60, 0, 56, 54, 37], [54, 61, 0, 61, 47], [52, 54, 56, 0, 54]])
    beta = [-5.46, -5.46, -5.46, -5.46, -4.12]

    def rate(i, j):
        return lambda t: gamma[i, j] / 1e5 + 10 ** (alpha[i, j] / 1e3 * (age + t) + beta[j])

    return {f"{i + 1} -> {j + 1}": rate(i, j) for i in range(4) for j in range(5) if i != j}


# R's msm 1.7 on cav, with exact death times: the rates, and the standard errors of their logarithms.
CAV = {
    "1 -> 2": 0.1278742461,
    "1 -> 4": 0.04248536599,
    "2 -> 1": 0.2251016013,
    "2 -> 3": 0.3425956484,
    "2 -> 4": 0.04026598686,
    "3 -> 2": 0.1306238454,
    "3 -> 4": 0.3064595936,
}
_CAV_ERRORS = [0.0706, 0.1121, 0.1507, 0.1155, 0.6471, 0.2533, 0.1285]


def ageing_cav(draws, *, width=1.0, seed=0):
    """Draws like a posterior for cav from age 50, `width` times as wide. Two rates age until 120."""
    rng = np.random.default_rng(seed)
    rates = {
        name: rate * np.exp(width * error * rng.normal(size=draws))
        for (name, rate), error in zip(CAV.items(), _CAV_ERRORS, strict=True)
    }
    for name, mean, error in [("1 -> 2", 0.009, 0.006), ("1 -> 4", 0.061, 0.014)]:
        level, slope = rates[name], mean + width * error * rng.normal(size=draws)
        rates[name] = lambda t, level=level, slope=slope: level * np.exp(slope * np.minimum(t, 70))
    return intensities_of(rates, smooth=True, constant_from=70.0, observed=(-40.0, 24.0))


def random_case(seed):
    """Rates that age and jump, the terms of a contract with stepped interest, and its term or None."""
    rng = np.random.default_rng(seed)
    live, jump = rng.integers(2, 5), rng.uniform(1, 30)

    def rate():
        level, slope, step = 10 ** rng.uniform(-1.7, -0.3), rng.uniform(-0.01, 0.05), rng.uniform(0.7, 2)
        return lambda t: level * np.exp(slope * np.minimum(t, 40)) * np.where(t < jump, 1, step)

    pairs = [(i, j) for i in range(live) for j in range(live + 1) if j in (i + 1, live) or rng.random() < 0.5]
    rates = {f"{i} -> {j}": rate() for i, j in pairs if i != j}
    terms = {
        "annuity": {str(i): rng.uniform(0, 10) for i in range(1, live)},
        "lump_sum": {str(live): rng.uniform(0, 20), "0 -> 1": rng.uniform(0, 5)},
        "force": {0: rng.uniform(-0.02, 0.05), 10: rng.uniform(0.01, 0.05)},
    }
    intensities = intensities_of(rates, smooth=True, breaks=(jump,), constant_from=40.0)
    return intensities, terms, [None, 25.0, 60.0][seed % 3]

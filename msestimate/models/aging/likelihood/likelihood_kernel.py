"""The log-likelihood of deaths under a bidiagonal chain, and its gradient, in one compiled call.

`likelihood.py` gives the terms. A span is a row of the sparse matrix of `starts`, `nodes` and
`entries`, and turns ln S at the ages into the mean deaths of a cell or, after the cells, into the hazard of a
spell with an undated death.
"""

import math

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.compiler.jit import helper, kernel
from msestimate.markov.phase_type.coxian_derivatives import follow, swept_back


@helper
def _digamma(x: float) -> float:
    """For x above zero, by Stirling's series from 12 on."""
    total = 0.0
    while x < 12.0:
        total, x = total - 1 / x, x + 1
    q = 1 / (x * x)
    series = q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * (1 / 240 - q / 132))))
    return total + math.log(x) - 0.5 / x - series


@helper
def _cell(mean: float, y: float, phi: float, mixed: bool) -> tuple[float, float, float]:
    """A cell's term less its constant, and its slopes by the mean and by the dispersion φ."""
    if not mean > 0:
        return math.nan, 0.0, 0.0
    if not mixed:
        return ((y * math.log(mean / y) if y > 0 else 0.0) + y - mean) / phi, (y / mean - 1) / phi, 0.0
    size, log_phi = mean / (phi - 1), math.log(phi)
    value = math.lgamma(y + size) - math.lgamma(size) - size * log_phi + y * math.log1p(-1 / phi)
    by_size = _digamma(y + size) - _digamma(size) - log_phi
    return value, by_size / (phi - 1), (y / phi - by_size * size) / (phi - 1) - size / phi


@kernel
def read_deaths(
    onward: Floats, death: Floats, pace: float, weights: Floats, phi: float, mixed: bool, starts: Ints,
    nodes: Ints, entries: Floats, deaths: Floats, undated: Floats, on_survival: Floats, on_density: Floats,
) -> tuple[float, Floats, float, tuple[Floats, Floats, Floats, Floats, Floats]]:  # fmt: skip
    """The value, its gradients by the onward and death rates and by φ, and what `follow` gave.

    `undated` holds those spells' weights, and the last two the weights of ln S and, unless empty, of ln f.
    """
    chain = stay, move, rows, alive, survival = follow(onward, death, pace, weights)
    value, by_phi, logs, by_survival = 0.0, 0.0, np.zeros(len(survival)), np.zeros(len(survival))
    for age in range(len(survival)):
        logs[age], by_survival[age] = math.log(survival[age]), on_survival[age]
        value += on_survival[age] * logs[age]
    for span in range(len(starts) - 1):
        total = 0.0
        for e in range(starts[span], starts[span + 1]):
            total += entries[e] * logs[nodes[e]]
        if span < len(deaths):
            term, slope, by_dispersion = _cell(total, deaths[span], phi, mixed)
            by_phi += by_dispersion
        else:
            weight = undated[span - len(deaths)]
            term, slope = weight * math.log(-math.expm1(-total)), weight / math.expm1(total)
        value += term
        for e in range(starts[span], starts[span + 1]):
            by_survival[nodes[e]] += slope * entries[e]
    by_alive = np.zeros(len(alive))
    for age in range(len(survival)):
        probabilities, slope = weights[age], by_survival[age] / survival[age]
        for k in range(len(probabilities)):
            by_alive[k] += slope * probabilities[k]
    for age in range(len(on_density)):
        probabilities, density = weights[age], 0.0
        for k in range(len(probabilities)):
            density += probabilities[k] * (alive[k] - alive[k + 1])
        value += on_density[age] * math.log(pace * density)
        slope, later = on_density[age] / density, by_alive[1:]
        for k in range(len(probabilities)):
            by_alive[k] += slope * probabilities[k]
        for k in range(len(probabilities)):
            later[k] -= slope * probabilities[k]
    return value, swept_back(rows, stay, move, by_alive, pace), by_phi, chain

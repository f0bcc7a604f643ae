"""Slow, plain valuations of contracts with instalments, elimination periods and amounts that change."""

import math
from itertools import pairwise

import numpy as np
from scipy.integrate import cumulative_trapezoid, quad
from scipy.linalg import expm

from valuation_twins import intensities_of

AGE = 40.0
# Income protection with recovery.
ONSET, DEATH, RECOVERY, SICK_DEATH = 0.2, 0.02, 1.5, 0.1
RELAPSING = {"H -> S": ONSET, "H -> D": DEATH, "S -> H": RECOVERY, "S -> D": SICK_DEATH}


def renewal_moments(*, force, waiting, benefit_years, lump_sum, premium):
    """The loss under `RELAPSING` with 1 a year while sick: its mean and variance from H, by renewal."""

    def over(rate, f, kinks=()):
        edges = [0, *(kink for kink in kinks if 0 < kink < 60 / rate), 60 / rate]
        spans = pairwise(edges)
        return sum(
            quad(lambda t: rate * math.exp(-rate * t) * f(t), *span, epsabs=1e-13)[0] for span in spans
        )

    def v(t):
        return math.exp(-force * t)

    def healthy(f):
        return over(ONSET + DEATH, lambda t: f(-premium * (1 - v(t)) / force, v(t)))

    def sick(f):
        def paid(t):
            return lump_sum + (v(waiting) - v(min(max(t, waiting), waiting + benefit_years))) / force

        return over(RECOVERY + SICK_DEATH, lambda t: f(paid(t), v(t)), (waiting, waiting + benefit_years))

    def both(f):
        return np.array([healthy(f), sick(f)])

    onward = np.array([[0, ONSET / (ONSET + DEATH)], [RECOVERY / (RECOVERY + SICK_DEATH), 0]])
    first = np.linalg.solve(np.eye(2) - both(lambda x, d: d)[:, None] * onward, both(lambda x, d: x))
    fed = both(lambda x, d: x * x) + 2 * both(lambda x, d: x * d) * (onward @ first)
    second = np.linalg.solve(np.eye(2) - both(lambda x, d: d * d)[:, None] * onward, fed)
    return first[0], second[0] - first[0] ** 2


def dated_moments(*, force, frequency, waited, paid, arrears, premium, dates, growth=0.0):
    """The same with instalments, from H and from S, by a chain that counts the dates a claim has passed.

    A claim pays on `paid` dates after the first `waited`. The life in S has its first date at the start.
    """
    exits, counts = RECOVERY + SICK_DEATH, waited + paid + 1
    year = expm(np.array([[-ONSET - DEATH, ONSET], [RECOVERY, -exits]]) / frequency)
    unbroken, step = math.exp(-exits / frequency), np.zeros((1 + counts, 1 + counts))
    step[0, :2], step[1:, 0], step[1:, 1] = year[0], year[1, 0], year[1, 1] - unbroken
    for count in range(counts):
        step[1 + count, 1 + min(count + 1, counts - 1)] += unbroken
    claiming = np.r_[0, np.zeros(waited), np.ones(paid), 0] / frequency
    first, second = np.zeros((2, 1 + counts))
    for date in range(dates, -1, -1):
        benefit = claiming * math.exp(growth * date / frequency) * (date > 0 if arrears else date < dates)
        now = (benefit - np.eye(1 + counts)[0] * premium / frequency * (date < dates)) * math.exp(
            -force * date / frequency
        )
        first, second = now + step @ first, now**2 + 2 * now * (step @ first) + step @ second
    return first[:2], second[:2] - first[:2] ** 2


def simulated_losses(intensities, state, terms, *, end, lives, seed):
    """The values of the benefits and of 1 a year in premiums, for independent lives aged `AGE`."""
    graph, rng, grid = intensities.graph, np.random.default_rng(seed), np.linspace(0, end, 12_001)
    rates = intensities.at((grid[1:] + grid[:-1]) / 2, np.array([0]))[..., 0]
    waiting, term = terms.get("waiting", 0), terms.get("term", end)
    limit, index = waiting + terms.get("benefit_years", math.inf), 1 + terms.get("indexation", 0)

    def worth(amount, t, index=index):
        if isinstance(amount, dict):
            amount = np.array(list(amount.values()))[np.searchsorted(list(amount), AGE + t, side="right") - 1]
        return (amount(AGE + t) if callable(amount) else amount) * (index / (1 + terms["interest"])) ** t

    def annuity(amount, low, high, arrears, index=index):
        often, high = terms.get("frequency"), np.maximum(low, high)
        if often is None:
            so_far = cumulative_trapezoid(worth(amount, grid, index), grid, initial=0)
            return np.interp(high, grid, so_far) - np.interp(low, grid, so_far)
        dates = np.arange(arrears, end * often + 1) / often
        so_far, side = (
            np.r_[0, np.cumsum(worth(amount, dates, index) / often)],
            "right" if arrears else "left",
        )
        return so_far[np.searchsorted(dates, high, side)] - so_far[np.searchsorted(dates, low, side)]

    now, (time, began, outgo, income) = np.full(lives, graph.states.index(state)), np.zeros((4, lives))
    while (time < end).any():
        for s, name in enumerate(graph.states):
            who, exits = np.flatnonzero((now == s) & (time < end)), np.flatnonzero(graph.origin == s)
            hazard = np.r_[0, np.cumsum(rates[:, exits].sum(1) * grid[1])]
            leaves = np.interp(
                np.interp(time[who], grid, hazard) + rng.exponential(size=len(who)), hazard, grid
            )
            if name in terms["annuity"]:
                low, high = (
                    np.maximum(time[who], began[who] + waiting),
                    np.minimum(leaves, began[who] + limit),
                )
                outgo[who] += annuity(
                    terms["annuity"][name], low, np.minimum(high, term), terms.get("timing") == "arrears"
                )
            else:
                began[who] = leaves
            if name in terms["premium_states"]:
                income[who] += annuity(
                    1.0, time[who], np.minimum(leaves, terms.get("premium_term", term)), False, 1.0
                )
            time[who], who = leaves, who[leaves < end]
            if len(who):
                odds = rates[(time[who] / grid[1]).astype(int)][:, exits].cumsum(1)
                transitions = exits[(odds < rng.random((len(who), 1)) * odds[:, -1:]).sum(1)]
                now[who] = graph.destination[transitions]
                for event, amount in terms["lump_sum"].items():
                    named = (np.array(graph.transitions)[transitions] == event) | (
                        np.array(graph.states)[now[who]] == event
                    )
                    outgo[who] += worth(amount, time[who]) * (named & (time[who] < term))
    return outgo, income


def random_contract(seed):
    """Rates that age and jump, and a contract in which each option is used about half of the time."""
    rng = np.random.default_rng(seed)
    live, jump = rng.integers(2, 5), rng.uniform(1, 20)

    def rate(low):
        level, slope, step = 10 ** rng.uniform(low, -0.4), rng.uniform(0, 0.04), rng.uniform(0.8, 2)
        return lambda t: level * np.exp(slope * np.minimum(t, 30)) * np.where(t < jump, 1, step)

    def amount():
        size, age = rng.uniform(1, 10), rng.uniform(42, 55)
        return [size, {0: size, age: 2 * size}, lambda age: size * (1 + np.sqrt(age) / 5)][rng.integers(3)]

    pairs = [
        (i, j) for i in range(live) for j in range(live) if j == i + 1 or (i != j and rng.random() < 0.6)
    ]
    rates = {f"{i} -> {j}": rate(-1.3) for i, j in pairs} | {
        f"{i} -> {live}": rate(-1.1) for i in range(live)
    }
    options = {
        "indexation": rng.uniform(-0.01, 0.04),
        "term": rng.uniform(12, 30),
        "premium_term": rng.uniform(3, 12),
        "frequency": [1, 2, 4][rng.integers(3)],
        "timing": "arrears",
        "waiting": rng.uniform(0.1, 1.5),
        "benefit_years": rng.uniform(1, 5),
    }
    terms = {
        "annuity": {str(i): amount() for i in range(1, live)},
        "lump_sum": {str(live): amount(), "0 -> 1": amount()},
        "premium_states": ["0", "1"][: rng.integers(1, 3)],
        "interest": rng.uniform(0, 0.05),
    } | {name: value for name, value in options.items() if rng.random() < 0.55}
    return intensities_of(rates, smooth=True, breaks=(jump,), constant_from=30.0, age=AGE), terms

"""Print the errors in docs/valuation-methods.md. Run by `make validate`."""

import time

import numpy as np
from scipy.optimize import brentq
from scipy.special import exp1

from msestimate import Contract, Estimate, Life

from contract_twins import random_contract, simulated_losses
from valuation_twins import ageing_cav, life_of, long_term_care, thiele

DRAWS = 4000
CARE = Contract(annuity={2: 6000, 3: 36000}, premium_states=[1], interest=0.03)


def show(name, found, exact):
    errors = np.abs(np.asarray(found) / exact - 1)
    median, high, worst = np.quantile(errors, [0.5, 0.99, 1])
    print(f"{name}: median {median:.1e}, 99% {high:.1e}, worst {worst:.1e}")


def timed(name, task):
    wall, processor = time.perf_counter(), time.process_time()
    task()
    print(f"{name}: {time.perf_counter() - wall:.1f} s, {time.process_time() - processor:.1f} s of processor")


def means():
    gompertz = life_of({"A -> D": lambda t: 0.01 * np.exp(0.1 * t)})
    show("Gompertz expectancy", gompertz.expectancy().point, 10 * np.exp(0.1) * exp1(0.1))
    care = Contract(annuity={2: 6000, 3: 18000, 4: 36000}, premium_states=[1], interest=0.03)
    show("long-term care premium", life_of(long_term_care()).premium(care).point, 4399.259287695968)
    for width in (1, 3):
        rates, columns = ageing_cav(DRAWS, width=width), np.arange(1, DRAWS, 40)
        terms = {"annuity": CARE.annuity, "force": {0: np.log(1.03)}, "end": 900}
        exact = np.array([thiele(rates, **terms, column=column) for column in columns])[..., 0]
        npv = Life(rates, 1).npv(CARE)
        show(f"mean, width {width}", npv.mean().values[columns], exact[:, 0])
        show(f"std, width {width}", npv.std().values[columns], exact[:, 1])


def quantiles(width, *, uncertain_amount=False):
    """Against a model in which the years sick are zero or exponential."""
    noise = np.random.default_rng(0).normal(size=(4, DRAWS))
    onset, death, end, cost = np.array([[0.1], [0.02], [0.25], [1]]) * np.exp(width * noise)
    life, claim = life_of({"H -> S": onset, "H -> D": death, "S -> D": end}), onset / (onset + death)
    amount = Estimate(cost, life.expectancy().ensemble, name="cost") if uncertain_amount else 1.0
    scale = (cost if uncertain_amount else 1.0) / end
    npv = life.npv(Contract(annuity={"S": amount}, lump_sum={"S": 1}, interest=0))
    timed(f"width {width}, uncertain amount {uncertain_amount}", lambda: npv.cdf(0))
    for level in (0.95, 0.995):
        found = npv.quantile(level)
        show(f"  quantile {level} [{found.notes[-1]}]", found.values, 1 + scale * np.log(claim / (1 - level)))
    exact = 1 + brentq(lambda x: np.mean(claim * np.exp(-x / scale)) - 0.005, 0, 1e4)
    show("  predictive 0.995", npv.predictive().quantile(0.995).point, exact)


def contracts():
    """Random contracts, each option in about half, against plain simulation and against themselves."""
    reserves, flows, scores = [], [], []
    for seed in range(24):
        intensities, terms = random_contract(seed)
        life, contract = Life(intensities, "0"), Contract(**terms)
        single, loss = float(life.present_value(contract)), life.loss(contract)
        reserves.append(1 + float(life.reserves(contract, at=[0, 3.3])[0, "0"]) / single)
        flows.append(life.cash_flows(contract, years=150, discounted=True)["benefits"].point.sum() / single)
        outgo, income = simulated_losses(
            intensities, "0", terms, end=terms.get("term", 150), lives=200_000, seed=seed
        )
        losses = outgo - float(life.premium(contract)) * income
        amounts = np.quantile(losses, [0.1, 0.5, 0.9, 0.99]) + 1e-4 * single
        found = np.column_stack([losses, losses**2, losses[:, None] <= amounts])
        exact = [0, float(loss.std()) ** 2, *loss.cdf(amounts).point]
        scores.append((found.mean(axis=0) - exact) / found.std(axis=0) * np.sqrt(len(losses)))
    show("reserve at issue, over the single premium", reserves, 1)
    show("discounted cash flows against the single premium", flows, 1)
    print(
        f"against simulation: {np.size(scores)} scores, rms {np.sqrt(np.mean(np.square(scores))):.2f}, "
        f"worst {np.abs(scores).max():.1f}"
    )


if __name__ == "__main__":
    means()
    contracts()
    for width in (0.1, 0.3, 0.7):
        quantiles(width)
    quantiles(0.1, uncertain_amount=True)

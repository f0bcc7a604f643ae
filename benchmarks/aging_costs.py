"""Processor times for an aging life of 200 states and 4,000 draws."""

import resource
import sys
import time
from pathlib import Path

import msestimate as ms

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))

from aging_lives import chain_life, chain_rates

DRAWS = 4000


def times(draws: int) -> dict[str, float]:
    rates, began = chain_rates(draws), time.process_time()
    costs = chain_life(*rates, 0).costs_by_state(lambda age: 1 + 0.09 * age)
    found, life = {"Calibration": time.process_time() - began}, chain_life(*rates, 40)
    yearly = ms.YearlyCosts(costs, discount=1.02)
    cover = ms.Contract(annuity=costs, premium_states=["alive"], interest=0.03)
    tasks = {
        "Life expectancy": life.expectancy,
        "Premium": lambda: life.premium(cover),
        "Monthly premium": lambda: life.premium(cover.replace(frequency=12)),
        "Standard deviation of yearly costs": lambda: yearly.npv(life).std(),
        "Quantile of yearly costs": lambda: yearly.npv(life).quantile(0.995),
        "Quantile of a contract": lambda: life.npv(cover).quantile(0.995),
    }
    for name, task in tasks.items():
        began = time.process_time()
        task()
        found[name] = time.process_time() - began
    return found


if __name__ == "__main__":
    times(1)  # compiles the kernels
    for name, seconds in times(DRAWS).items():
        print(f"{name}: {seconds:.1f} s")
    print(f"Memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10:,.0f} MB")

"""Time the valuation of 4,000 draws of a five-state model whose 16 rates all depend on age.

Run `python benchmarks/valuation.py`, or add `--all` for more kinds of contract. It fails if a premium takes
2 seconds or a predictive distribution 10. The model is fitted to simulated lives first, which is not timed.
"""

import sys
import time
from collections.abc import Callable

import numpy as np

import msestimate as ms
from msestimate.actuarial.intensities import Ensemble

DRAWS = 4000
CARE = ms.Contract(annuity={2: 6_000, 3: 18_000, 4: 36_000}, premium_states=[1], interest=0.03)
VARIANTS = {
    "waiting and benefit periods": CARE.replace(waiting=0.25, benefit_years=5),
    "monthly, indexed": CARE.replace(frequency=12, indexation=0.02),
    "monthly, with both periods": CARE.replace(frequency=12, waiting=0.25, benefit_years=5),
}


def rate(origin: int, destination: int) -> Callable[[float], float]:
    """Roughly the rates of long-term care: health worsens by steps, seldom improves, and ends in death."""
    level = (
        0.015 * origin
        if destination == 5
        else 0.05 / (destination - origin)
        if destination > origin
        else 0.03
    )
    return lambda age: level * np.exp((0.09 if destination > origin else -0.01) * (age - 65))


def fitted_life() -> ms.Life:
    rates = {f"{i} -> {j}": rate(i, j) for i in range(1, 5) for j in range(1, 6) if i != j}
    mix = {"1": 0.55, "2": 0.25, "3": 0.1, "4": 0.1}
    panel = ms.known(rates).life(state=mix, age=60).simulate(3000, seed=1, horizon=35).exact_panel()
    return ms.MultiState(list(rates), formula="~ age").fit(panel, seed=1, draws=DRAWS).life(state=1, age=65)


def timed(name: str, task: Callable[[], object]) -> float:
    wall, processor = time.perf_counter(), time.process_time()
    task()
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    print(f"  {name:<22}{wall:6.1f} s, {processor:6.1f} s of processor")
    # On a busy machine, the processor time is what one free core would have needed.
    return min(wall, processor)


def measure(title: str, life: ms.Life, contract: ms.Contract) -> dict[str, float]:
    print(title)
    tasks: dict[str, Callable[[], object]] = {
        "premium": lambda: life.premium(contract),
        "predictive quantile": lambda: life.npv(contract).predictive().quantile(0.995),
        "standard deviation": lambda: life.npv(contract).std(),
        "reserves at 31 times": lambda: life.reserves(contract, at=range(31)),
        "cash flows": lambda: life.cash_flows(contract),
    }
    return {name: timed(name, task) for name, task in tasks.items()}


def compile_kernels() -> None:
    few = ms.Estimate(np.ones(9), Ensemble("few", 9), name="amount")
    life = ms.known({"1 -> 2": 0.1, "2 -> 3": 0.1}).life(state=1)
    life.npv(ms.Contract(annuity={2: few}, lump_sum={3: few}, interest=0.03, waiting=1, term=5)).cdf(0)


def main() -> int:
    life = fitted_life()
    compile_kernels()
    seconds = measure("continuous", life, CARE)
    for title, contract in VARIANTS.items() if "--all" in sys.argv else ():
        measure(title, life, contract)
    return int(seconds["premium"] >= 2 or seconds["predictive quantile"] >= 10)


if __name__ == "__main__":
    sys.exit(main())

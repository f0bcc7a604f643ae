"""Time life expectancies against R's msm, and a premium against a loop of SciPy's ODE solver.

    python benchmarks/valuation.py [--peer-draws N] [--all]

A peer's time grows with its draws. With `--peer-draws` it runs at most so many, and its time is scaled up.
`--all` adds the times of other questions and of richer contracts.
"""

import argparse
import math
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from books import CARE, FIVE_STATES, by_solver, care_rate, fitted, gompertz_lines
from harness import Timing, duration, finish, row, run_r, timed

import msestimate as ms

CAV_TRANSITIONS = ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"]
AGE, YEARS = 65, 60  # nobody in the five-state model outlives 125
ACCURACY = 1e-7
VARIANTS = {
    "Continuous": CARE,
    "With elimination and benefit periods": CARE.replace(waiting=0.25, benefit_years=5),
    "Monthly and indexed": CARE.replace(frequency=12, indexation=0.02),
    "Monthly, with both periods": CARE.replace(frequency=12, waiting=0.25, benefit_years=5),
}


def scaled_up(peer: str, run: int, wanted: int) -> str:
    return peer if run == wanted else f"{peer}, scaled up from {run:,} draws"


def expectancy_row(peer_draws: int) -> bool:
    visits, draws = ms.datasets.cav(), min(peer_draws, 1000)
    panel = ms.Panel(visits, subject="PTNUM", time="years", exact_entry=[4])
    fit = ms.MultiState(CAV_TRANSITIONS).fit(panel, draws=1000, seed=1)
    ours = timed(lambda: fit.life(state=1).expectancy().summary())
    with tempfile.TemporaryDirectory() as folder:
        visits.to_csv(path := Path(folder) / "cav.csv", index=False)
        seconds, *figures = map(float, run_r("totlos_msm.R", path, draws))
    theirs, table = np.reshape(figures, (3, 3)), ours.answer.iloc[:3]
    gap = np.abs(theirs[:, 0] / table["estimate"] - 1).max()
    # The standard error of a normal 2.5% quantile is 2.67 standard deviations over the root of the draws.
    noise = 2.67 * table[["sd"]].to_numpy() * math.sqrt(1 / draws + 1 / 1000)
    ends = np.abs((theirs[:, 1:] - table[["lower", "upper"]].to_numpy()) / noise).max()
    return row(
        "Life expectancy by state, with an interval from 1,000 draws",
        scaled_up("totlos.msm", draws, 1000),
        ours,
        Timing(theirs, seconds * 1000 / draws),
        target=1000,
        agree=gap < 1e-3 and ends < 4,
        how=f"estimates within {gap:.0e}, limits within {ends:.1f} Monte Carlo errors",
    )


def premium_row(fit: ms.Fit, peer_draws: int) -> bool:
    ours = timed(lambda: fit.life(state=1, age=AGE).premium(CARE), repeats=5)
    lines, amounts = list(zip(*gompertz_lines(fit), strict=True)), np.array([0, 6_000, 18_000, 36_000, 0])

    def premiums(count: int, method: str, rtol: float) -> np.ndarray:
        solve = partial(
            by_solver, age=AGE, state=1, years=YEARS, force=math.log(1.03), method=method, rtol=rtol
        )
        years = np.array([solve(FIVE_STATES, line).y[5:, -1] for line in lines[:count]])
        return years @ amounts / years[:, 0]

    # The peer gets the quickest solver, at the loosest tolerance that is as accurate as we are.
    truth = premiums(12, "LSODA", 1e-11)
    error = max(np.abs(ours.answer.values[:12] / truth - 1).max(), ACCURACY)
    seconds = {}
    for method in ("LSODA", "RK45", "DOP853"):
        for rtol in 10.0 ** -np.arange(3, 11):
            run = timed(partial(premiums, 12, method, rtol), repeats=1, warm_up=False)
            if np.abs(run.answer / truth - 1).max() <= error:
                seconds[method, rtol] = run.seconds
                break
    (method, rtol), draws = min(seconds, key=seconds.__getitem__), min(peer_draws, 4000)
    theirs = timed(partial(premiums, draws, method, rtol), repeats=1, warm_up=False)
    gap = np.abs(theirs.answer / ours.answer.values[:draws] - 1).max()
    return row(
        "A premium from 4,000 draws, five states, 16 rates that depend on age",
        scaled_up(f"solve_ivp ({method}, rtol {rtol:.0e})", draws, 4000),
        ours,
        Timing(theirs.answer, theirs.seconds * 4000 / draws),
        target=20,
        agree=gap < 1e-5,
        how=f"every draw within {gap:.0e}",
    )


def other_questions(fit: ms.Fit) -> None:
    questions: dict[str, Callable[[ms.Life, ms.Contract], object]] = {
        "Premium": lambda life, cover: life.premium(cover),
        "Predictive quantile": lambda life, cover: life.npv(cover).predictive().quantile(0.995),
        "`std()`": lambda life, cover: life.npv(cover).std(),
        "Reserves at 31 times": lambda life, cover: life.reserves(cover, at=range(31)),
        "Cash flows": lambda life, cover: life.cash_flows(cover),
    }
    print(f"\n| Contract, 4,000 draws | {' | '.join(questions)} |\n|---|{'---|' * len(questions)}")
    for name, cover in VARIANTS.items():
        works = [partial(ask, fit.life(state=1, age=AGE), cover) for ask in questions.values()]
        times = [timed(work, repeats=1, warm_up=False).seconds for work in works]
        print(f"| {name} | {' | '.join(map(duration, times))} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-draws", type=int, default=4000)
    parser.add_argument("--all", action="store_true")
    options = parser.parse_args()
    five = fitted(FIVE_STATES, care_rate, "~ age", 4000)
    met = [expectancy_row(options.peer_draws), premium_row(five, options.peer_draws)]
    if options.all:
        other_questions(five)
    finish(met)

"""The premium of a model with two care states and three clocks, for 1,000 draws, against jact.

jact times only the present state, so the comparison is on the model in which the duration does the same. It
needs `pip install jact`, here or in the Python that JACT_PYTHON names.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Timing, duration, finish, in_child, row, timed

import msestimate as ms

AGE, YEAR, TERM, FORCE = 60, 2026, 50, 0.03
POLICY_BANDS, CLAIM_BANDS = [0, 2, 5, 10], [0, 0.25, 1]
AMOUNTS = {"home": 18_000, "facility": 36_000}
# The rate at 60 in the last bands, its growth with age, and its formula.
CLAIM = "~ age + bands(claim_duration, [0.25, 1])"
RATES = {
    "active -> home": (0.004, 0.11, "~ age + bands(policy_duration, [2, 5, 10])"),
    "active -> dead": (0.005, 0.10, "~ age + year"),
    "home -> active": (0.10, -0.02, CLAIM),
    "home -> facility": (0.20, 0.0, "~ 1"),
    "home -> dead": (0.08, 0.04, CLAIM),
    "facility -> dead": (0.15, 0.03, CLAIM),
}
COVER = ms.Contract(annuity=AMOUNTS, premium_states=["active"], force=FORCE, term=TERM)
MOST_SECONDS, MOST_MEMORY, ACCURACY = 3.0, 1e9, 1e-5
PEER_DRAWS = 16


def fitted(claim_clock: str | list[str]) -> ms.Fit:
    rng, cells = np.random.default_rng(1), []
    clocks = (range(55, 100, 3), range(2010, 2025, 3), range(4), range(3))
    for (name, (level, growth, formula)), age, year, policy, claim in itertools.product(
        RATES.items(), *clocks
    ):
        rate = level * np.exp(growth * (age + 0.5 - AGE)) * 0.985 ** ((year - YEAR) * ("year" in formula))
        rate *= (
            [0.4, 0.6, 0.8, 1][policy]
            if "policy" in formula
            else [3, 1.6, 1][claim]
            if "claim" in formula
            else 1
        )
        bands = (POLICY_BANDS[policy], 1, CLAIM_BANDS[claim], 0.25)
        cells.append((*name.split(" -> "), age, year, 1, *bands, 50, rng.poisson(50 * rate)))
    bounds = [
        "year",
        "year_width",
        "policy_duration",
        "policy_duration_width",
        "claim_duration",
        "claim_duration_width",
    ]
    table = pd.DataFrame(cells, columns=["from", "to", "age", *bounds, "exposure", "events"])
    clocks = {"year": "running", "policy_duration": "running", "claim_duration": claim_clock}
    model = ms.MultiState({name: formula for name, (_, _, formula) in RATES.items()}, clocks=clocks)
    return model.fit(ms.Exposures(table, age="age"), draws=1000, seed=1)


def premium(fit: ms.Fit, cover: ms.Contract = COVER) -> ms.Estimate:
    return fit.life(state="active", age=AGE, clocks={"year": YEAR, "policy_duration": 0}).premium(cover)


def whole_life_premium() -> Callable[[], float]:
    """With a claim duration that runs on through transfers. The kernels are loaded beforehand."""
    fit, cover = fitted(list(AMOUNTS)), COVER.replace(term=None)
    premium(fit, COVER.replace(term=1))
    return lambda: float(premium(fit, cover))


def by_jact(fit: ms.Fit, ours: np.ndarray) -> dict[str, float]:
    """Its seconds for a draw and its error, on the first grid that is as accurate."""
    bands = {"policy_duration": POLICY_BANDS, "claim_duration": CLAIM_BANDS}
    now, later = (
        fit.rates(age=AGE + t, clocks={"year": YEAR + t, **bands}).values[:PEER_DRAWS] for t in (0, 1)
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.npz")
        np.savez(path, rates=now, growth=np.log(later / now)[:, 0, 0], premiums=ours[:PEER_DRAWS])
        model = {
            "transitions": list(RATES),
            "amounts": AMOUNTS,
            "term": TERM,
            "force": FORCE,
            "accuracy": ACCURACY,
        }
        script = Path(__file__).with_name("jact_premium.py")
        command = [os.environ.get("JACT_PYTHON", sys.executable), script, path, json.dumps(model | bands)]
        finished = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if finished.returncode:
        sys.exit("The comparison needs jact: pip install jact, or name its Python in JACT_PYTHON.")
    return json.loads(finished.stdout)


def main() -> None:
    run = in_child(whole_life_premium)
    within = run.seconds <= MOST_SECONDS and run.memory <= MOST_MEMORY
    print(f"Premium for 1,000 draws: {duration(run.seconds)} of 3 s, {run.memory / 1e6:,.0f} MB of 1 GB")
    fit = fitted("state")
    ours = timed(lambda: premium(fit), repeats=5)
    peer, draws = by_jact(fit, ours.answer.values), len(ours.answer.values)
    faster = row(
        "Premium with three clocks, a draw",
        f"jact, {peer['steps']} steps a year",
        Timing(None, ours.seconds / draws),
        Timing(None, peer["seconds"]),
        target=10,
        agree=peer["error"] <= ACCURACY,
        how=f"within {peer['error']:.1e}",
    )
    monthly = f"{duration(peer['monthly_seconds'])} a draw, and is within {peer['monthly_error']:.1e}"
    print(f"\nOn a monthly grid jact takes {monthly}.")
    finish([within, faster])


if __name__ == "__main__":
    main()

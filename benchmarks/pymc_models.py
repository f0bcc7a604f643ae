"""What a PyMC model costs: the first run after installing, and the Swedish counties with smooths and trends.

The Swedish deaths may not be redistributed. Give the path of a file with the columns county, year, sex, age,
deaths and exposure. Without one, a table of the same size is simulated.
"""

import os
import sys
import tempfile
from collections.abc import Callable

import numpy as np
import pandas as pd
from harness import duration, finish, in_child

import msestimate as ms

CAV = ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"]
COUNTIES = "~ sex + s(age):sex + year + (1 + year | county)"
MOST_FOR_COMPILING, MOST_FOR_COUNTIES = 25.0, 60.0


def cav() -> Callable[[], bool]:
    visits = ms.datasets.cav().rename(columns={"age": "last_age"})
    panel = ms.Panel(visits, subject="PTNUM", time="years", exact_entry=[4])
    model = ms.MultiState(CAV, formula="~ last_age + dage + sex")
    model.fit(panel)  # loads the package's own kernels
    return lambda: model.sample(panel, seed=1, progress=False).converged


def simulated_counties() -> pd.DataFrame:
    rng = np.random.default_rng(1)
    levels = [range(21), range(2011, 2016), ["female", "male"], range(30, 100)]
    frame = pd.MultiIndex.from_product(levels, names=["county", "year", "sex", "age"]).to_frame(index=False)
    exposure = rng.lognormal(7.7, 0.8, 21)[frame.county] / (1 + np.exp((frame.age - 82) / 5))
    trend = rng.normal(-0.015, 0.005, 21)[frame.county] * (frame.year - 2013)
    logs = -9.5 + 0.05 * frame.age + 0.0004 * frame.age**2 + 0.4 * (frame.sex == "male") + trend
    rates = np.exp(logs + rng.normal(0, 0.05, 21)[frame.county])
    return frame.assign(exposure=exposure, deaths=rng.poisson(exposure * rates))


def counties(path: str) -> Callable[[], bool]:
    frame = pd.read_csv(path).query("30 <= age < 100") if path else simulated_counties()
    cells, model = ms.Exposures.from_deaths(frame, age="age"), ms.MultiState({"alive -> dead": COUNTIES})
    return lambda: model.sample(cells, seed=1, progress=False).converged


def line(work: str, seconds: float, most: float, converged: bool) -> bool:
    met = converged and seconds <= most
    print(
        f"| {work} | {duration(seconds)} | {most:g} s | {converged} | {'yes' if met else 'NO'} |", flush=True
    )
    return met


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty:
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={empty}"
        cold, warm = in_child(cav), in_child(cav)
        path = sys.argv[1] if len(sys.argv) > 1 else ""
        in_child(counties, path)
        sweden = in_child(counties, path)
    print("| Work, in a fresh process | Time | Target | Converged | Met |\n|---|---|---|---|---|")
    first = f"What an empty PyTensor cache adds to the {duration(warm.seconds)} of `cav`'s posterior"
    source = "Swedish" if path else "Simulated"
    finish(
        [
            line(first, cold.seconds - warm.seconds, MOST_FOR_COMPILING, cold.answer),
            line(
                f"{source} counties, `{COUNTIES.replace('|', '&#124;')}`",
                sweden.seconds,
                MOST_FOR_COUNTIES,
                sweden.answer,
            ),
        ]
    )

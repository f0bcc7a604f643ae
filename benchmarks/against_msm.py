"""Time the constant-rate fit of cav, with exact deaths and standard errors, against R's msm.

Both sides start from a table in memory.
Exits with 1 if R is absent, the fits disagree or the target is missed.
"""

import os
import platform
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from time import perf_counter

import pandas as pd

import msestimate as ms

REPEATS = 9
TARGET = 10
AGREEMENT = 0.002
TRANSITIONS = ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"]
INSTALL = "On Debian or Ubuntu: apt-get install r-cran-msm. Elsewhere, in R: install.packages('msm')."


@dataclass(frozen=True)
class Timing:
    name: str
    minus_2_loglik: float
    seconds: list[float]  # the first is the warm-up

    @property
    def typical(self) -> float:
        return median(self.seconds[1:])

    def __str__(self) -> str:
        times = f"{self.typical * 1e3:>11.1f} ms{self.seconds[0]:>11.2f} s"
        return f"{self.name:<18}{self.minus_2_loglik:>12.4f}{times}"


def fit_cav(visits: pd.DataFrame) -> float:
    panel = ms.Panel(visits, subject="PTNUM", time="years", exact_entry=[4])
    fit = ms.MultiState(TRANSITIONS).fit(panel)
    if not (fit.converged and fit.summary()["sd"].gt(0).all()):
        sys.exit("The fit did not converge, or has no standard errors.")
    return -2 * fit.loglik


def time_msestimate() -> Timing:
    visits, seconds = ms.datasets.cav(), []
    for _ in range(1 + REPEATS):
        began = perf_counter()
        minus_2_loglik = fit_cav(visits)
        seconds.append(perf_counter() - began)
    return Timing(f"msestimate {ms.__version__}", minus_2_loglik, seconds)


def time_msm() -> Timing | None:
    if not shutil.which("Rscript"):
        return None
    script = Path(__file__).with_name("fit_msm.R")
    command = ["Rscript", str(script), str(ms.datasets.path("cav")), str(REPEATS)]
    finished = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if finished.returncode:
        return None
    version, minus_2_loglik, *seconds = finished.stdout.split()
    return Timing(f"R's msm {version}", float(minus_2_loglik), [float(text) for text in seconds])


def main() -> None:
    print(f"Python {platform.python_version()} on {platform.machine()}, {os.cpu_count()} cores")
    print(f"{'':<18}{'-2 log L':>12}{f'median of {REPEATS}':>14}{'first use':>13}")
    print(ours := time_msestimate(), flush=True)
    theirs = time_msm()
    if theirs is None:
        sys.exit(f"The comparison needs R and its package msm. {INSTALL}")
    print(theirs)
    print("msestimate's first use includes its imports, and compiling unless the kernels are cached.")
    if not abs(ours.minus_2_loglik - theirs.minus_2_loglik) <= AGREEMENT:
        sys.exit(f"The two values of -2 log L differ by more than {AGREEMENT}, so the times do not compare.")
    ratio = theirs.typical / ours.typical
    print(f"msestimate is {ratio:.1f} times as fast. The target is {TARGET}.")
    if ratio < TARGET:
        sys.exit("The target is missed.")


if __name__ == "__main__":
    main()

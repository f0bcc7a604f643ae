"""Run the studies of coverage and calibration, and write their tables in docs/validation.md.

    PYTHONPATH=tests/support python validation/evidence.py [fit] [sample] [calibration] [--workers N]

It fails if a 95% band from 500 subjects up is over three standard errors from 95%, or if ranks are uneven.
"""

import argparse
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from msestimate.core.parallel import run_all

import calibration_study
import coverage_study

PAGE = Path(__file__).parent.parent / "docs" / "validation.md"
SIZES = {"fit": (100, 500, 5000), "sample": (100, 500)}
REPEATS = {"fit": 1000, "sample": 200, "calibration": 200}
LARGE, ALLOWED, SMALLEST_P = 500, 3, 0.001
MORE = 4  # times the repeats, to settle a miss. The first ones stay in.


def misses(design, tally):
    return design.size >= LARGE and np.abs(tally.errors[:, -1]).max() > ALLOWED


def coverage(method, executor):
    yield ["Data", "Subjects", "Repeats", *coverage_study.QUANTITIES, "Warned", "Refused"], True
    for kind, size in product(coverage_study.KINDS, SIZES[method]):
        design, repeats = coverage_study.Design(method, kind, size), REPEATS[method]
        found = coverage_study.outcomes(design, range(repeats), executor)
        if misses(design, coverage_study.tally(found)):
            found += coverage_study.outcomes(design, range(repeats, MORE * repeats), executor)
        tally = coverage_study.tally(found)
        shares = [
            " / ".join(
                f"**{100 * share:.1f}**" if abs(error) > ALLOWED else f"{100 * share:.1f}"
                for share, error in zip(*by_level, strict=True)
            )
            for by_level in zip(tally.shares, tally.errors, strict=True)
        ]
        flags = [f"{flag.mean():.1%}" for flag in (tally.warned, tally.refused)]
        yield [kind.capitalize(), f"{size:,}", f"{len(found):,}", *shares, *flags], not misses(design, tally)


def calibration(executor):
    yield ["Model", "Runs that diverged", "Quantity", "Ranks in each tenth", "p"], True
    for name in calibration_study.MODELS:
        task, repeats = partial(calibration_study.ranks, name), range(REPEATS["calibration"])
        table = pd.DataFrame(run_all(task, repeats, executor=executor, progress=True, label=name))
        opening = [name, f"{table.pop('diverged').sum()} of {len(table)}"]
        for quantity, ranks in table.items():
            counts, p = calibration_study.evenness(ranks)
            yield [*opening, quantity, " ".join(map(str, counts)), f"{p:.3f}"], p > SMALLEST_P
            opening = ["", ""]


def publish(name, rows):
    """Print the rows as they come, and put them between the page's marks. Say whether all passed."""
    lines, passed = [], True
    for cells, good in rows:
        lines.append(f"| {' | '.join(cells)} |")
        print(lines[-1], flush=True)
        passed &= good
    lines.insert(1, "|---" * len(cells) + "|")
    marked = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    table = "\n".join(lines)
    PAGE.write_text(marked.sub(rf"\1\n{table}\n\n\2", PAGE.read_text(encoding="utf-8")), encoding="utf-8")
    return passed


def executor_of(options):
    if options.scheduler:
        from distributed import Client

        return Client(options.scheduler)
    return (
        ProcessPoolExecutor(options.workers, get_context("spawn")) if options.workers > 1 else nullcontext()
    )


if __name__ == "__main__":
    studies = {method: partial(coverage, method) for method in SIZES} | {"calibration": calibration}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--scheduler", help="the address of a Dask scheduler")
    options = parser.parse_args()
    with executor_of(options) as executor:
        verdicts = [publish(name, studies[name](executor)) for name in options.studies or studies]
    sys.exit(not all(verdicts))

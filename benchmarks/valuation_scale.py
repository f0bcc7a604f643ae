"""Time and memory at a tenth and at full size: a portfolio, a sparse model and a register.

    python benchmarks/valuation_scale.py [portfolio] [sparse] [register] [--share 0.1]

`--share` shrinks every size, for a quick run. The register needs 1.5 GB in the temporary folder.
"""

import argparse
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from books import FIVE_STATES, PRODUCTS, by_solver, fitted, gompertz_lines, insured_fit, policies
from harness import finish, in_child, scale_row

import msestimate as ms

LADDER = [(i, j) for i in range(1, 30) for j in sorted({i - 1, i + 1, 30} - {0})]
FIRST_YEAR, YEARS = 2007, 6
DYING = (-3.0, 0.07, 0.3)  # the log rate at age 65, its slope, and the effect of being male


def warm(life: ms.Life, cover: ms.Contract) -> None:
    life.npv(cover).quantile(0.5)


def portfolio(n: int) -> Callable[[], Any]:
    fit, table = insured_fit(1000), policies(n)
    warm(
        ms.known({"1 -> 2": lambda age: 0.01 * age}).life(state=1, age=60),
        ms.Contract(annuity={1: 1}, lump_sum={2: 1}, force=0),
    )

    def work() -> Any:
        book = ms.Policies(fit, table, PRODUCTS)
        premiums, reserves = book.premiums(), book.reserves()
        book.summary()
        return np.column_stack([premiums["estimate"], reserves["estimate"]])[:12].tolist()

    return work


def policy_by_solver(fit: ms.Fit, policy: pd.Series) -> tuple[float, float, float]:
    """The net premium, the reserve and the value of future benefits, at the MLE."""
    levels, slopes = gompertz_lines(fit, policy[["sex", "smoker", "bmi"]].to_dict())
    line, care, force = (levels[0], slopes[0]), policy["product"] == "care", math.log(1.03)
    issued, term = policy["age"] - policy["years_in_force"], 130 - policy["age"] if care else policy["term"]

    def values(since: float, state: int) -> tuple[float, float]:
        age, left = issued + since, term + policy["years_in_force"] * care - since
        path = by_solver(FIVE_STATES, line, age, state, left, force, dense=True)
        if not care:
            years, deaths = path.y[5:, -1], path.y[4, -1] + force * path.y[9, -1]
            return years @ [0, 0, 0.5, 1, 0] + 2 * deaths, years[0]
        indexed = by_solver(FIVE_STATES, line, age, state, left, force - math.log(1.01)).y[5:, -1]
        dates = np.arange(math.ceil(since) - since, left)
        return 1.01**since * indexed @ [0, 0.25, 0.5, 1, 0], path.sol(dates)[0].sum()

    (benefits, income), (later, due) = values(0, 1), values(policy["years_in_force"], policy["state"])
    size, premium = policy["sum_insured"], benefits / income
    return size * premium, size * (later - premium * due), size * later


def portfolio_row(share: float) -> bool:
    n = round(100_000 * share)
    tenth, full = in_child(portfolio, n // 10), in_child(portfolio, n)
    fit = insured_fit(10)
    truth = np.array([policy_by_solver(fit, policy) for _, policy in policies(n).head(12).iterrows()])
    gap = (np.abs(np.array(full.answer)[:, :2] - truth[:, :2]) / truth[:, [0, 2]]).max()
    return scale_row(
        f"{n:,} different policies with 1,000 draws: premiums, reserves and the distribution of the total",
        tenth,
        full,
        seconds=20,
        right=gap < 2e-4,
        how=f"12 policies within {gap:.0e} of an ODE solver",
    )


def ladder_fit(draws: int) -> Any:
    def rate(i: int, j: int, age: Any) -> Any:
        return (0.002 * i if j == 30 else 0.3 if j > i else 0.1) * np.exp(
            (0.08 if j == 30 else 0.01) * (age - 65)
        )

    return fitted(LADDER, rate, "~ age", draws)


def sparse(draws: int) -> Callable[[], Any]:
    cover = ms.Contract(annuity={"10..29": 1}, premium_states=["1..9"], interest=0.03)
    life = ladder_fit(draws).life(state=1, age=60)
    life.expectancy(1)

    def work() -> Any:
        life.expectancy()
        life.reserves(cover, at=[0, 5, 10, 20])
        life.npv(cover).std()
        return float(life.premium(cover))

    return work


def sparse_row(share: float) -> bool:
    draws = round(4000 * share)
    tenth, full = in_child(sparse, draws // 10), in_child(sparse, draws)
    levels, slopes = gompertz_lines(ladder_fit(10))
    years = by_solver(LADDER, (levels[0], slopes[0]), 60, 1, 90, math.log(1.03)).y[30:, -1]
    gap = abs(full.answer * years[:9].sum() / years[9:29].sum() - 1)
    return scale_row(
        f"30 states, {len(LADDER)} rates by age, {draws:,} draws: expectancy, premium, reserves and `std()`",
        tenth,
        full,
        seconds=None,
        right=gap < 1e-6,
        how=f"premium within {gap:.0e} of an ODE solver",
    )


def write_register(folder: Path, rows: int) -> int:
    """A row for each patient and year until death, year by year, so that a patient's rows lie far apart."""
    import pyarrow
    from pyarrow import compute, csv, parquet

    rng, people = np.random.default_rng(3), round(rows / 3.95)
    age, male = rng.integers(30, 90, people, dtype=np.int16), rng.random(people) < 0.5
    first, alive = np.maximum(rng.integers(-4, YEARS, people, dtype=np.int8), 0), np.ones(people, dtype=bool)
    names = compute.binary_join_element_wise(
        "TR", pyarrow.array(rng.permutation(people) + 10**8).cast("string"), ""
    )
    schema = pyarrow.schema({"subject": "string", "year": "int64", "age": "int64", "sex": "string"})
    written = 0
    with (
        parquet.ParquetWriter(folder / "register.parquet", schema) as columns,
        csv.CSVWriter(folder / "register.csv", schema) as text,
    ):
        for year in range(YEARS):
            seen = np.flatnonzero(alive & (first <= year))
            sex = pyarrow.array(["F", "M"]).take(male[seen].astype(np.int8))
            table = pyarrow.table(
                [names.take(seen), np.full(len(seen), FIRST_YEAR + year), age[seen] + year, sex],
                schema=schema,
            )
            columns.write_table(table)
            text.write_table(table)
            logs = DYING[0] + DYING[1] * (age[seen] + year - 65) + DYING[2] * male[seen]
            hazard = np.exp(logs) * math.expm1(DYING[1]) / DYING[1]
            alive[seen], written = rng.exponential(size=len(seen)) > hazard, written + len(seen)
    return written


def register(path: str) -> Callable[[], Any]:
    model = ms.MultiState({"sick -> dead": "~ age + sex"})
    model.fit(
        ms.Counts(
            pd.DataFrame(
                {
                    "from": "sick",
                    "to": ["sick", "dead"] * 4,
                    "count": [900, 100, 800, 200, 700, 200, 600, 300],
                    "age": [50, 50, 60, 60] * 2,
                    "sex": list("FFFFMMMM"),
                }
            )
        )
    )

    def work() -> Any:
        fit = model.fit(ms.Register(path, covariates=["sex"]).to_counts())
        return fit.summary()[["estimate", "sd"]].to_numpy().tolist()

    return work


def register_rows(share: float) -> list[bool]:
    truth, met = np.array([DYING[0] - 65 * DYING[1], *DYING[1:]]), []
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        write_register(Path(small), round(2.5e6 * share))
        rows = write_register(Path(large), round(25e6 * share))
        for kind in ("Parquet", "CSV"):
            tenth, full = (
                in_child(register, f"{folder}/register.{kind.lower()}") for folder in (small, large)
            )
            estimates, errors = np.transpose(full.answer)
            gap = np.abs((estimates - truth) / errors).max()
            work = f"A register of {rows / 1e6:.1f} million rows in {kind}, counted and fitted"
            how = f"coefficients within {gap:.1f} standard errors of the truth"
            met.append(scale_row(work, tenth, full, seconds=180, right=gap < 4, how=how))
    return met


if __name__ == "__main__":
    parts = {
        "portfolio": lambda share: [portfolio_row(share)],
        "sparse": lambda share: [sparse_row(share)],
        "register": register_rows,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--share", type=float, default=1.0)
    options = parser.parse_args()
    finish([met for name in options.parts or parts for met in parts[name](options.share)])

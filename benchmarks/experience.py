"""An experience study at scale: from two CSV files to a fit on four clocks, and exposure against actxps.

The comparison needs `pip install actxps "polars==1.0.0"` in the Python that ACTXPS_PYTHON names.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from harness import Timing, finish, in_child, row, scale_row, timed
from pyarrow import csv

import msestimate as ms

END = "2024-12-31"
BY_CLAIM = "bands(claim_duration, [0.25, 1])"
FORMULAS = {
    "active -> home": "~ age + sex + bands(policy_duration, [2, 5])",
    "active -> facility": "~ age + sex",
    "active -> dead": "~ age + sex + year",
    "active -> lapsed": "~ bands(policy_duration, [1, 5])",
    "home -> active": f"~ {BY_CLAIM}",
    "home -> facility": "~ 1",
    "home -> dead": f"~ age + {BY_CLAIM}",
    "facility -> dead": f"~ age + {BY_CLAIM}",
}
# For a man of 75 in 2015, in the sixth year of his policy or the second of his claim.
TRUTH = [0.012, 0.005, 0.02, 0.01, 0.05, 0.2, 0.16, 0.28]
CLOCKS = {"year": 2015, "policy_duration": 5.5, "claim_duration": 1.5}
PART = 500_000  # policies that are simulated at once


def write_block(folder: Path, policies: int) -> None:
    folder.mkdir()
    for part in range(max(policies // PART, 1)):
        for name, frame in ms.datasets.care_block(min(policies, PART), part)._asdict().items():
            table = pyarrow.table(frame.assign(policy=frame["policy"] + f"-{part}"))
            types = [pyarrow.date32() if pyarrow.types.is_timestamp(it) else it for it in table.schema.types]
            with (folder / f"{name}.csv").open("ab") as file:
                options = csv.WriteOptions(include_header=not part, quoting_style="none")
                csv.write_csv(
                    table.cast(pyarrow.schema(zip(table.column_names, types, strict=True))), file, options
                )


def fit(*files: Any, executor: Any = None) -> list[float]:
    """The largest error of a rate in standard errors, and the log-likelihood."""
    options = {"start": "2010-01-01", "end": END, "claim_state": "site", "censoring": ["exhausted"]}
    found = ms.MultiState(FORMULAS).fit(ms.Experience(*files, executor=executor, **options))
    rates = found.rates(age=75, covariates={"sex": "M"}, clocks=CLOCKS).summary()
    return [float(((rates["estimate"] - TRUTH) / rates["sd"]).abs().max()), found.loglik]


def prepare(folder: str, on_dask: bool) -> Callable[[], list[float]]:
    fit(*ms.datasets.care_block(20_000))  # loads the kernels
    executor = None
    if on_dask:
        from distributed import Client

        executor = Client(n_workers=2, threads_per_worker=1, dashboard_address=None)
    return lambda: fit(Path(folder, "policies.csv"), Path(folder, "claims.csv"), executor=executor)


def by_actxps(path: Path, end: str, in_force: str, repeats: int) -> dict[str, Any]:
    script = Path(__file__).with_name("actxps_exposures.py")
    command = [os.environ.get("ACTXPS_PYTHON", sys.executable), script, path, end, in_force, str(repeats)]
    finished = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if finished.returncode:
        sys.exit('The comparison needs actxps and "polars==1.0.0", in the Python that ACTXPS_PYTHON names.')
    return json.loads(finished.stdout)


def as_actxps_counts(census: pd.DataFrame, end: str) -> pd.DataFrame:
    """actxps exposes the day of a termination, so each is put a day later. It omits issues at the end."""
    after = pd.Timestamp(end) + pd.Timedelta(days=1)
    census = census.astype({"issue_date": "datetime64[s]", "term_date": "datetime64[s]", "status": str})
    census = census[census["issue_date"] < end]
    ended = census["term_date"] <= end
    dates = (census["term_date"] + pd.Timedelta(days=1)).where(ended, after)
    return census.assign(term_date=dates, status=census["status"].where(ended, "censored"))


def by_policy_year(census: pd.DataFrame, end: str) -> pd.DataFrame:
    last = pd.Timestamp(end) + pd.Timedelta(days=1)
    experience = ms.Experience(
        census, end=last, policy="pol_num", termination="term_date", censoring=["censored"]
    )
    cells = experience.exposures(policy_duration=1).to_frame().groupby("policy_duration")
    return pd.DataFrame({"events": cells["events"].sum(), "days": cells["exposure"].first() * 365.25})


def against_actxps(folder: Path, policies: int) -> bool:
    """Both start from a table in memory. Ours also checks every row."""
    held = ms.datasets.care_block(policies).policies[["issue_date", "termination_date", "status"]]
    census = held.rename(columns={"termination_date": "term_date"}).assign(pol_num=np.arange(policies))
    census.to_parquet(folder / "census.parquet")
    peer, shifted = by_actxps(folder / "census.parquet", END, "active", 3), as_actxps_counts(census, END)
    ours = timed(lambda: by_policy_year(shifted, END), repeats=3)
    error = np.abs(ours.answer["days"].to_numpy() / peer["days"] - 1).max()
    agree = ours.answer["events"].tolist() == peer["events"] and error < 1e-9
    work, how = (
        f"Exposure by policy year, {policies:,} policies",
        f"the same events, and days within {error:.0e}",
    )
    return row(work, "actxps", ours, Timing(None, peer["seconds"]), target=3, agree=agree, how=how)


def main(million: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, sizes = Path(name), (million // 10, million, 10 * million)
        met = [against_actxps(folder, million)]
        for size in sizes:
            write_block(folder / str(size), size)
        runs = [in_child(prepare, str(folder / str(size)), False) for size in sizes]
        shared = in_child(prepare, str(folder / str(sizes[2])), True)
    for size, tenth, full, seconds in ((sizes[1], *runs[:2], 30), (sizes[2], *runs[1:], None)):
        how = f"all 8 rates within {full.answer[0]:.1f} standard errors of the truth"
        work = f"From files of {size:,} policies to a fit on four clocks"
        met.append(scale_row(work, tenth, full, seconds=seconds, right=full.answer[0] < 3.9, how=how))
    is_same = shared.answer == runs[2].answer
    met.append(
        scale_row("The same on Dask", runs[1], shared, seconds=None, right=is_same, how="the same fit")
    )
    finish(met)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)

"""Exposure by policy year from actxps, for experience.py and validation/test_experience.py.

It reads a Parquet file of policies, or writes actxps's own census to that path if there is none, and prints
the seconds taken and each policy year's terminations and days.
"""

import json
import sys
from pathlib import Path
from statistics import median
from time import perf_counter

import actxps
import polars as pl

path, end, in_force, repeats = Path(sys.argv[1]), sys.argv[2], sys.argv[3], int(sys.argv[4])
if not path.exists():
    actxps.load_census_dat().write_parquet(path)
policies, seconds = pl.read_parquet(path), []
for _ in range(repeats):
    began = perf_counter()
    exposed = actxps.ExposedDF(policies, end, default_status=in_force).data
    ended = (pl.col("status") != in_force).sum().alias("events")
    table = exposed.group_by("pol_yr").agg(ended, pl.col("exposure").sum())
    seconds.append(perf_counter() - began)
# Its exposure is a share of each policy year, which has 365 days or 366.
days = pl.col("exposure") * ((pl.col("pol_date_yr_end") - pl.col("pol_date_yr")).dt.total_days() + 1)
table = exposed.group_by("pol_yr").agg(ended, days.sum().alias("days")).sort("pol_yr")
print(json.dumps({"seconds": median(seconds), **table.to_dict(as_series=False)}))

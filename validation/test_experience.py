"""Experience studies against a known truth, and against actxps. Run by `make validate`."""

import importlib
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import msestimate as ms

from experience_twins import BLOCK, FORMULAS, true_rates

BLOCKS = 200
CLOCKS = ("year", "policy_duration", "claim_duration")
POINTS = [(68, "F", 2012, 0.5, 0.1), (78, "M", 2017, 3, 0.5), (88, "F", 2023, 10, 2)]


def test_intervals_hold_the_true_rates_of_the_synthetic_block():
    covered, errors, warned = [], [], 0
    for seed in range(BLOCKS):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ms.FitWarning)
            fit = ms.MultiState(FORMULAS).fit(ms.Experience(*ms.datasets.care_block(10_000, seed), **BLOCK))
        warned += bool(caught)
        tables = []
        for age, sex, *readings in POINTS:
            rates = fit.rates(
                age=age, covariates={"sex": sex}, clocks=dict(zip(CLOCKS, readings, strict=True))
            )
            tables.append(rates.summary().assign(truth=pd.Series(true_rates(age, sex, *readings))))
        table = pd.concat(tables)
        covered.append(table["truth"].between(table["lower"], table["upper"]).to_numpy())
        errors.append(np.log(table["estimate"] / table["truth"]).to_numpy())
    by_block, by_rate = np.mean(covered, axis=1), np.mean(covered, axis=0)
    print(f"{by_block.mean():.1%} held, from {by_rate.min():.1%} to {by_rate.max():.1%} by rate.")
    print(f"Mean errors of log rates reached {np.abs(np.mean(errors, 0)).max():.3f}. {warned} fits warned.")
    assert abs(by_block.mean() - 0.95) < 3 * by_block.std() / np.sqrt(BLOCKS)
    assert np.abs(by_rate - 0.95).max() < 3.7 * np.sqrt(0.95 * 0.05 / BLOCKS)
    assert warned <= 0.05 * BLOCKS


@pytest.mark.skipif("ACTXPS_PYTHON" not in os.environ, reason="ACTXPS_PYTHON names no Python with actxps.")
def test_exposure_by_policy_year_agrees_with_actxps_on_its_census(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "benchmarks")
    benchmark, path, end = importlib.import_module("experience"), tmp_path / "census.parquet", "2019-12-31"
    peer = benchmark.by_actxps(path, end, "Active", 1)
    found = benchmark.by_policy_year(benchmark.as_actxps_counts(pd.read_parquet(path), end), end)
    assert found["events"].tolist() == peer["events"]
    assert found["days"].tolist() == pytest.approx(peer["days"], abs=1e-6)


def test_posteriors_with_different_cells_are_compared_on_the_same():
    experience = ms.Experience(*ms.datasets.care_block(3000, 1), **BLOCK)
    formulas = {"true": FORMULAS, "flat lapses": FORMULAS | {"active -> lapsed": "~ 1"}}
    posteriors = {
        name: ms.MultiState(own).sample(experience, seed=1, chains=2, draws=600, progress=False)
        for name, own in formulas.items()
    }
    ranking = ms.compare(posteriors)
    print(ranking)
    assert ranking.index[0] == "true"
    table, mle = posteriors["true"].summary(), ms.MultiState(FORMULAS).fit(experience).summary()
    assert ((table["estimate"] - mle["estimate"]) / mle["sd"]).abs().max() < 1

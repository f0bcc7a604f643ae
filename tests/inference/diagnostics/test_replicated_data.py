"""Replicates keep the design of the data, and follow the distribution of the fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import msestimate as ms
from msestimate.inference.diagnostics.monte_carlo_test import Realisation
from msestimate.inference.diagnostics.replication.replicated_data import Replicas, simulator_of

import misfits
from cohorts import table
from misfits import RATES

GENERATOR = np.array([[-0.25, 0.2, 0.05], [0.3, -0.55, 0.25], [0, 0, 0]])
TRUTH = ms.known(RATES)


def rows_of(panel):
    return panel._table.frame


def within(observed, expected, variance):
    return np.all(np.abs(np.asarray(observed) - expected) < 4 * np.sqrt(variance))


@pytest.mark.parametrize("dated", [True, False])
def test_the_dead_get_the_visits_that_they_would_have_had(dated):
    """Under rates that kill nobody, a replicate shows the whole schedule. It closes evenly from 3 to 8."""
    frame = misfits.panel(1500, 1, gaps=[1.0], dated=dated)
    panel = ms.Panel(frame, exact_entry=["D"] * dated)
    immortal = ms.known(RATES | {"H -> D": 1e-12, "S -> D": 1e-12})
    replica = rows_of(immortal.replicate(panel, seed=1))
    ends = replica.groupby("subject")["time"].max()
    assert frame.groupby("subject")["time"].max().mean() < 4.9
    assert len(ends) == 1500
    assert within(ends.mean(), 5.5, 25 / 12 / (frame["state"] != "D").groupby(frame["subject"]).all().sum())
    assert set(replica["time"][replica["time"] < 3].round(9)) == {0, 1, 2}
    assert (replica["time"].round(9) == 2).sum() == 1500


def test_states_at_visits_and_times_of_death_follow_the_generator():
    panel = ms.Panel(
        table((1, 0, "H", 4000), (1, 2, "H", 4000), columns=["n"]), exact_entry=["D"], weight="n"
    )
    replica = rows_of(TRUTH.replicate(panel, seed=1))
    last, probabilities = replica.groupby("subject").last(), expm(2 * GENERATOR)[0]
    assert within(last["state"].value_counts()[list("HSD")], 4000 * probabilities, 4000 * probabilities)
    early = 4000 * expm(GENERATOR)[0, 2]
    assert within((last["time"] < 1).sum(), early, early)


def test_covariates_change_where_they_did():
    rows = [(1, 0, "A", 0, 3000), (1, 1, None, 1, 3000), (1, 2, "A", 1, 3000)]
    cells = pd.DataFrame({"x": [0, 1], "deaths": [1000, 8000], "exposure": 1e4})
    fit = ms.MultiState({"A -> D": "~ x"}).fit(ms.Exposures.from_deaths(cells, origin="A", destination="D"))
    replica = fit.replicate(ms.Panel(table(*rows, columns=["x", "n"]), exact_entry=["D"], weight="n"), seed=1)
    times = rows_of(replica).query("state == 'D'")["time"]
    expected = -3000 * np.diff(np.exp([0, -0.1, -0.9]))
    assert within([(times < 1).sum(), (times > 1).sum()], expected, expected)


def test_a_code_for_some_states_falls_on_them_as_often_as_it_did():
    ends = {"H": 1000, "S": 600, "T": 600, "ill": 600}
    rows = [(end, time, state, n) for end, n in ends.items() for time, state in enumerate(["H", end])]
    panel = ms.Panel(table(*rows, columns=["n"]), censored={"ill": ["S", "T"]}, weight="n")
    counts = ms.known({"H -> S": 0.5, "H -> T": 0.5, "S -> T": 0.1}).replicate(panel, seed=1).moves().loc["H"]
    ill = counts[["S", "T", "ill"]].sum()
    assert within(counts["ill"], ill / 3, ill * 2 / 9)


@pytest.mark.parametrize(
    ("family", "scatter"), [("poisson", 0), ("quasi-poisson", 0.2), ("negative-binomial", 0.2)]
)
def test_events_follow_the_family(family, scatter):
    frame = misfits.deaths(1, scatter=scatter)
    fit = ms.MultiState({"alive -> dead": "~ age"}).fit(ms.Exposures.from_deaths(frame), family=family)
    mean = frame["exposure"] * fit.rates(age=(frame["age"] + 0.5).tolist()).point.ravel()
    found = fit.dispersion().iloc[0]
    variance = mean * (found["dispersion"] if family == "quasi-poisson" else 1 + found["alpha"] * mean)
    maker, rng = Replicas(fit, fit._origin.data), np.random.default_rng(1)
    z = np.array([(maker.draw(rng)._events - mean) / np.sqrt(variance) for _ in range(100)])
    assert within(z.mean(), 0, 1 / z.size)
    assert within((z**2).mean(), 1, (z**2).var() / z.size)


def test_counts_keep_their_people_and_lists_stay_lists():
    counts = ms.Counts(pd.DataFrame({"from": "H", "to": list("HSD"), "count": [7e5, 2e5, 1e5]}), interval=3)
    panel = ms.Panel(misfits.histories(20, 1), exact=True)
    maker = pickle.loads(pickle.dumps(Replicas(TRUTH, [counts, panel])))
    first, second = maker.draw(np.random.default_rng(1))
    probabilities = expm(3 * GENERATOR)[0]
    assert within(first.moves().loc["H", list("HSD")], 1e6 * probabilities, 1e6 * probabilities)
    assert first.moves().to_numpy().sum() == 1e6
    assert second.summary()["subjects"] == 20
    assert second.summary()["fully observed intervals"] == second.summary()["intervals"]


def test_expected_transitions_are_those_of_the_matrix_exponential():
    """Deaths are the cumulative hazard, and a visit counts given life. A censored row leaves a mixture."""
    rows = table((1, 0, "H"), (1, 2, "alive"), (1, 3, "S"), (1, 3.5, "D"))
    panel = ms.Panel(rows, exact_entry=["D"], censored={"alive": ["H", "S"]})
    cohort = simulator_of(TRUTH, panel, np.random.default_rng(1))
    parts, mix = Realisation(cohort, cohort.observed).parts, np.array([1.0, 0])
    for step, years in enumerate([2, 1, 0.5]):
        alive = mix @ expm(years * GENERATOR[:2, :2])
        mix = alive / alive.sum()
        assert parts.expected[step] == pytest.approx([*mix * (step < 2), -np.log(alive.sum())], abs=1e-7)
        mix = np.array([0, 1.0]) if step else mix
    assert parts.observed[0] == pytest.approx([*parts.expected[0, :2], 0])
    assert parts.observed[1:].tolist() == [[0, 1, 0], [0, 0, 1]]


def test_bad_requests_are_refused():
    with pytest.raises(ms.ModelError, match="Pass them as `data`"):
        TRUTH.replicate()
    with pytest.raises(ms.DataError, match="Wrap a table"):
        TRUTH.replicate(misfits.panel(5, 1))
    with pytest.raises(ms.ModelError, match="no draw 3"):
        TRUTH.replicate(ms.Panel(misfits.panel(5, 1)), draw=3)

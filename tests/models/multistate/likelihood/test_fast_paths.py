"""The likelihood's fast paths agree with plain ones: constant rates, duplicates, batches, threads, scores."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.markov.likelihood import forward_algorithm, simd_layout
from msestimate.models.multistate.likelihood import duplicate_rows, likelihood
from msestimate.models.multistate.likelihood.likelihood import Likelihood

import twins
from cohorts import ILLNESS

STATES = ["H", "S", "D"]


def visits(subjects, seed, *, regular=False):
    """Histories that are possible, if unlikely: a few visits, some of them censored, and exact deaths."""
    rng, n = np.random.default_rng(seed), 4
    time = np.cumsum(np.ones((subjects, n)) if regular else rng.uniform(0.05, 3, (subjects, n)), axis=1)
    state = rng.choice(["H", "S"], (subjects, n))
    state[:, 1] = np.where(rng.random(subjects) < 0.25, "?", state[:, 1])
    state[:, -1] = np.where(rng.random(subjects) < 0.4, "D", state[:, -1])
    columns = {"time": time, "state": state, "age": time + rng.integers(60, 62, (subjects, 1))}
    own = {"subject": 1000 + np.arange(subjects), "x": rng.integers(0, 2, subjects)}
    return pd.DataFrame({k: v.ravel() for k, v in columns.items()} | {k: v.repeat(n) for k, v in own.items()})


def likelihood_of(frame, formula, **options):
    panel = ms.Panel(frame, exact_entry=["D"], censored={"?": ["H", "S"]})
    return Likelihood.of(ms.MultiState(list(ILLNESS), formula=formula, **options)._structure, panel)


def near_illness(found, seed=0):
    labels = found.design.labels
    levels = [np.log(ILLNESS[name.split(":")[0]]) if name.endswith("Intercept") else 0 for name in labels]
    return np.append(levels, np.zeros(found.size - len(labels))) + np.random.default_rng(seed).normal(
        0, 0.005, found.size
    )


def differences(function, point):
    return np.array([function(point + s) - function(point - s) for s in 1e-6 * np.eye(len(point))]).T / 2e-6


# At the last speed, the longest intervals are too stiff for the constant-rate kernel.
@pytest.mark.parametrize("speed", [1e-7, 1, 40, 400])
def test_constant_rate_intervals_beside_longer_chains_agree_with_scipy(speed):
    frame = visits(60, seed=1)
    found = likelihood_of(frame, "~ 1")
    assert [batch.constant_rates is not None for batch in found.mesh.layout.batches] == [False, True]
    rates = {
        transition: rate * (1 if transition.endswith("D") else speed) for transition, rate in ILLNESS.items()
    }
    histories = [
        [own.state.iloc[0]]
        + [
            (length, ["H", "S"] if state == "?" else state, "entry" if state == "D" else "snapshot")
            for length, state in zip(np.diff(own.time), own.state.iloc[1:], strict=True)
        ]
        for _, own in frame.groupby("subject")
    ]
    value, gradient = found.value_and_gradient(np.log(list(rates.values())))
    expected_value, expected_gradient = twins.constant_loglik(histories, STATES, rates)
    assert value == pytest.approx(expected_value, rel=1e-9)
    assert gradient == pytest.approx(expected_gradient, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("formula", ["~ x", "~ bands(time, [4]) + (1 | x)", "~ makeham(age) + x"])
def test_the_gradient_and_the_scores_are_those_of_the_chains_values(formula):
    found = likelihood_of(visits(400, seed=2), formula)
    found = found.reweighted(np.random.default_rng(2).integers(0, 3, len(found.chain_weights)) * 0.7)
    point = near_illness(found)
    (value, gradient), expected = found.value_and_gradient(point), differences(found.by_chain, point)
    assert value == pytest.approx(found.by_chain(point).sum(), rel=1e-12)
    assert gradient == pytest.approx(expected.sum(axis=0), rel=1e-6, abs=1e-5)
    n, used = len(found.design.parameters), found.chain_weights > 0
    assert found.scores(point) == pytest.approx(expected[:, :n], rel=1e-5, abs=1e-6)
    rooted = expected[used, :n] / np.sqrt(found.chain_weights[used, None])
    assert found.outer_product(point, np.eye(n)) == pytest.approx(rooted.T @ rooted, rel=1e-5, abs=1e-3)


def test_scores_cover_the_odds_of_wrong_records():
    found = likelihood_of(visits(30, seed=3), "~ 1", misclassified=["H -> S"])
    point = np.append(np.log(list(ILLNESS.values())), np.full(found.size - len(ILLNESS), -2.0))
    assert found.scores(point) == pytest.approx(differences(found.by_chain, point), rel=1e-5, abs=1e-7)


def test_identical_chains_are_computed_once_and_keep_their_own_values():
    frame = visits(300, seed=4, regular=True)
    found = likelihood_of(frame, "~ age + x")
    point = near_illness(found)
    assert len(set(found.mesh.place)) < len(found.mesh.place) / 5
    alone = [
        Likelihood.under(found.design, ms.Panel(own, exact_entry=["D"], censored={"?": ["H", "S"]})).by_chain(
            point
        )
        for _, own in frame[frame.subject >= 1290].groupby("subject")
    ]
    assert found.by_chain(point)[-sum(map(len, alone)) :] == pytest.approx(np.concatenate(alone), rel=1e-12)


def test_a_hash_collision_merges_nothing_that_differs(monkeypatch):
    monkeypatch.setattr(duplicate_rows, "_MIXER", np.uint64(0))
    rows = np.array([1.0, 2.0, 1.0, 2.0, 2.0, 1.0, 1.0])
    first, position = duplicate_rows.distinct_rows([rows])
    assert (rows[first][position] == rows).all()
    assert duplicate_rows.first_identical_chain(np.array([0, 0, 1, 1, 2, 2, 3]), [rows]).tolist() == [
        0,
        0,
        2,
        3,
    ]


@pytest.mark.parametrize("formula", ["~ x", "~ age + x"])
def test_sums_do_not_depend_on_the_threads_and_hardly_on_the_batches(formula, monkeypatch):
    frame = visits(500, seed=5)
    whole = likelihood_of(frame, formula)
    point = near_illness(whole)
    expected = whole.value_and_gradient(point), whole._halved(1).by_chain(point)
    monkeypatch.setattr(simd_layout, "_BATCH", 8)
    monkeypatch.setattr(likelihood, "_REFINED_AT_ONCE", 300)
    split, results = pickle.loads(pickle.dumps(likelihood_of(frame, formula))), []
    assert len(split.mesh.layout.batches) > 5
    for threads in (1, 2, 5):
        monkeypatch.setattr(forward_algorithm, "thread_count", lambda threads=threads: threads)
        results.append(np.hstack(split.value_and_gradient(point)).tolist())
    assert results[0] == results[1] == results[2]
    assert results[0] == pytest.approx(np.hstack(expected[0]), rel=1e-11)
    chains = np.arange(0, len(expected[1]), 2)
    assert split._on_steps(point, chains, 1 + 0 * chains) == pytest.approx(expected[1][chains], rel=1e-12)


@pytest.mark.parametrize("both_ways", [False, True])
def test_thirty_states_in_a_row_agree_with_scipy(both_ways):
    rng, states = np.random.default_rng(6), [f"s{i:02}" for i in range(30)]
    steps = list(pairwise(states))
    rates = {f"{a} -> {b}": rng.uniform(0.5, 2) for a, b in steps + both_ways * [(b, a) for a, b in steps]}
    intervals = [(rng.uniform(2, 4), i, min(29, i + rng.integers(5))) for i in range(0, 29, 3)] + [
        (12.0, 0, 29)
    ]
    rows = [(n, t, states[s]) for n, (gap, a, b) in enumerate(intervals) for t, s in ((0, a), (gap, b))]
    panel = ms.Panel(pd.DataFrame(rows, columns=["subject", "time", "state"]))
    found = Likelihood.of(ms.MultiState(list(rates))._structure, panel)
    histories = [[[states[a]], (gap, [states[b]], "snapshot")] for gap, a, b in intervals]
    value, gradient = found.value_and_gradient(np.log(list(rates.values())))
    expected_value, expected_gradient = twins.constant_loglik(histories, states, rates)
    assert value == pytest.approx(expected_value, rel=1e-9)
    assert gradient == pytest.approx(expected_gradient, rel=1e-7, abs=1e-7)


def test_a_long_censored_chain_keeps_a_survival_far_below_the_smallest_float():
    frame = pd.DataFrame({"subject": 1, "time": np.arange(11.0), "state": ["a", *[None] * 9, "a"]})
    found = Likelihood.of(
        ms.MultiState(["a -> b"], formula="~ bands(time, [2, 4, 6, 8])")._structure, ms.Panel(frame)
    )
    value, gradient = found.value_and_gradient(np.array([np.log(100), 0, 0, 0, 0]))
    assert value == pytest.approx(-1000, rel=1e-12)
    assert gradient == pytest.approx([-1000, -200, -200, -200, -200], rel=1e-12)


def test_coefficients_of_the_wrong_length_never_reach_the_kernel():
    with pytest.raises(ValueError, match="takes 4 coefficients"):
        likelihood_of(visits(5, seed=7), "~ 1").value(np.zeros(3))

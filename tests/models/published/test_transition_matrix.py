"""Generators from printed matrices, against SciPy's exponential and optimiser."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm, expm_frechet, logm
from scipy.optimize import least_squares

import msestimate as ms
from msestimate.core.state_graph import Graph
from msestimate.markov.embedding.generator import exponentials, generators

import esquivel

STATES = ["well", "ill", "dead"]
Q = np.array([[-0.3, 0.2, 0.1], [0.4, -0.9, 0.5], [0, 0, 0]])
P = expm(Q)
FRAME = pd.DataFrame(P, STATES, STATES)


def with_diagonal(rates):
    rates = rates * (1 - np.eye(len(rates)))
    return rates - np.diag(rates.sum(axis=1))


def least_distance(matrix):
    """By SciPy's bounded optimiser, from a few random starts."""
    n, rng = len(matrix), np.random.default_rng(0)
    free = ~np.eye(n, dtype=bool) & (np.diag(matrix) < 1)[:, None]

    def errors(rates):
        square = np.zeros((n, n))
        square[free] = rates
        return (expm(with_diagonal(square)) - matrix).ravel()

    runs = (least_squares(errors, rng.random(free.sum()), bounds=(0, 40), gtol=1e-14) for _ in range(3))
    return min(math.sqrt(2 * run.cost) for run in runs)


def test_exponentials_and_their_derivatives_match_scipy():
    graph = Graph.of([("a", "b"), ("b", "a"), ("b", "c")])
    rates = np.array([[0.2, 0, 0.2], [0, 0, 0], [35, 12, 0.01], [1, 2, 3]])
    for matrix, value, slopes in zip(generators(graph, rates), *exponentials(graph, rates), strict=True):
        assert value == pytest.approx(expm(matrix), abs=1e-13)
        for direction, slope in zip(generators(graph, np.eye(3)), slopes, strict=True):
            assert slope == pytest.approx(expm_frechet(matrix, direction)[1], abs=1e-13)


@pytest.mark.parametrize("interval", [1 / 12, 1, 5])
def test_the_exact_generator_is_found_over_any_interval(interval):
    fit = ms.transition_matrix(expm(Q * interval), states=STATES, interval=interval)
    assert fit.generator().to_numpy() == pytest.approx(Q, abs=1e-10)
    assert fit.distances().exact.all()
    assert float(fit.life(state="well").expectancy()["total"]) == pytest.approx(
        np.linalg.inv(-Q[:2, :2])[0].sum()
    )


def test_random_sparse_generators_are_recovered():
    rng = np.random.default_rng(1)
    for n in rng.integers(2, 8, 30):
        rates = rng.exponential(0.3, (n, n)) * (rng.random((n, n)) < 0.5) + 0.2 * np.eye(n, k=1)
        rates[-1] = 0
        fit = ms.transition_matrix(expm(with_diagonal(rates)))
        assert fit.generator().to_numpy() == pytest.approx(with_diagonal(rates), abs=1e-8)


def test_a_generator_that_is_not_the_principal_logarithm_is_found():
    cycle = with_diagonal(np.array([[0, 3.7, 0], [0, 0, 3.9], [4.1, 0, 0]]))
    assert np.abs(logm(expm(cycle)) - cycle).max() > 1
    fit = ms.transition_matrix(expm(cycle), transitions=["1 -> 2", "2 -> 3", "3 -> 1"])
    assert fit.generator().to_numpy() == pytest.approx(cycle, abs=1e-7)
    with pytest.warns(ms.FitWarning, match="Several sets of rates"):
        ms.transition_matrix(expm(cycle))


def test_the_nearest_generator_is_a_true_minimum_and_beats_clipping():
    matrix = np.array([[0.7, 0.3, 0, 0], [0.1, 0.6, 0.3, 0], [0, 0.1, 0.6, 0.3], [0, 0, 0, 1]])
    with pytest.warns(ms.FitWarning, match="No valid rates give the matrix exactly"):
        fit = ms.transition_matrix(matrix)
    distance = np.linalg.norm(expm(fit.generator().to_numpy()) - matrix)
    assert fit.distances().distance.item() == pytest.approx(distance)
    assert distance == pytest.approx(least_distance(matrix), rel=1e-6)
    assert distance < 0.9 * np.linalg.norm(expm(with_diagonal(logm(matrix).clip(0))) - matrix)
    assert fit.warnings[0] in fit.life(state="1").expectancy().notes


@pytest.mark.parametrize(
    "matrix",
    [
        [[0, 1], [0, 1]],
        [[0.5, 0.5], [0.5, 0.5]],
        [[0.1, 0.9], [0.8, 0.2]],
        [[0.2, 0.7, 0.1], [0.6, 0.1, 0.3], [0, 0, 1]],
        [[0, 0.8, 0.2], [0, 0.9, 0.1], [0, 0, 1]],
    ],
)
def test_singular_matrices_and_negative_eigenvalues_give_valid_rates_and_a_warning(matrix):
    with pytest.warns(ms.FitWarning):
        fit = ms.transition_matrix(matrix)
    assert ("not determined" if abs(np.linalg.det(matrix)) < 1e-9 else "nearest") in " ".join(fit.warnings)
    assert (fit.rates().point >= 0).all()
    assert fit.distances().distance.item() <= least_distance(np.array(matrix, dtype=float)) + 1e-3


@pytest.mark.parametrize(
    ("source", "arguments"),
    [
        (P[:2].tolist(), {"states": STATES}),
        (100 * P, {"labels": {1: "well", 2: "ill", 3: "dead"}, "per": 100}),
        (FRAME, {}),
        (FRAME.loc[["ill", "well"], ["dead", "well", "ill"]], {}),
        (FRAME.reset_index(drop=True), {}),
        (FRAME.rename_axis("state").assign(sex="f", year=2020), {"where": {"year": 2020}}),
        (FRAME.iloc[[1, 0]].set_axis([2, 1]), {"labels": {1: "well", 2: "ill"}}),
        (FRAME.to_dict("index"), {}),
        ({"well": {"ill": P[0, 1], "dead": P[0, 2]}, "ill": {"well": P[1, 0], "dead": P[1, 2]}}, {}),
        (FRAME.stack().rename_axis(["from", "to"]).reset_index(name="probability"), {}),
        ({"60-69": FRAME, "70+": FRAME.iloc[::-1, ::-1]}, {}),
        ([P, P], {"states": STATES, "age": [70, 60]}),
    ],
)
def test_every_layout_gives_the_same_rates(source, arguments):
    fit = ms.transition_matrix(source, **arguments)
    assert fit.generator(75).loc[STATES, STATES].to_numpy() == pytest.approx(Q, abs=1e-10)


@pytest.mark.parametrize("labels", [{1: "well", 2: "ill"}, {"H1": "well", "H2": "ill"}])
def test_numbered_rows_are_matched_to_their_columns_and_renamed_with_them(labels):
    table = pd.DataFrame(P[[1, 0]], columns=["H1", "H2", "dead"]).assign(health=[2, 1])
    fit = ms.transition_matrix(table, labels=labels)
    assert fit.generator().loc[STATES, STATES].to_numpy() == pytest.approx(Q)


def test_a_file_written_by_pandas_is_read(tmp_path):
    FRAME.iloc[::-1].to_csv(tmp_path / "matrix.csv")
    assert ms.transition_matrix(tmp_path / "matrix.csv").generator().to_numpy() == pytest.approx(Q)


@pytest.mark.parametrize(
    ("source", "arguments", "message"),
    [
        (100 * P, {}, "per=100"),
        (P.T, {}, "transposed"),
        ([[80, 15], [0, 300]], {}, "counts of people"),
        (P[:2, :2], {}, "add a column"),
        ([[0.9012, 0.0888], [0, 1]], {}, "(?s)row 1: from '1', the sum is 0.99\n.*misprint"),
        (Q, {}, "generator"),
        ([[0.9, None], [0, 1]], {}, "needs a number"),
        ([[0.9, 0.1], [1]], {}, "list of rows"),
        (np.eye(2), {}, "Nobody changes state"),
        ([P, P], {}, "`age`"),
        ({"well": [0.9, 0.1]}, {}, "a dict for each origin"),
        (P, {"states": ["a", "b"]}, "2 names for 3 columns"),
        (FRAME.rename(index={"ill": "illl"}), {}, "Did you mean 'ill'"),
        ({60: FRAME, 61: FRAME.iloc[:1]}, {}, "age 61 has no row for 'ill'"),
        (FRAME, {"transitions": ["well -> ill", "ill -> gone"]}, "names 'gone'"),
        (FRAME, {"transitions": ["well -> ill", "well -> dead"]}, "People leave 'ill'"),
        (P, {"interval": 0}, "positive"),
        (P, {"draws": 100}, "sample_size"),
        (P, {"closing": "immediate"}, "every age"),
        (FRAME, {"sample_size": {"well": 100}}, "'ill' too"),
        (FRAME, {"sample_size": [100, 100]}, "each age band"),
        (FRAME, {"sample_size": 3}, "bands need 5"),
    ],
)
def test_bad_matrices_are_refused(source, arguments, message):
    with pytest.raises((ms.DataError, ms.ModelError), match=message):
        ms.transition_matrix(source, **arguments)


def test_printed_rounding_is_accepted_and_coarse_rounding_is_doubted():
    fit = ms.transition_matrix(esquivel.MATRIX)
    assert "0.9999" in fit.notes[0]
    assert fit.generator().to_numpy() == pytest.approx(logm(esquivel.square(esquivel.MATRIX)[0]), abs=1e-12)
    with pytest.warns(ms.FitWarning, match="furthest off was 0.99"):
        ms.transition_matrix([[0.76, 0.12, 0.11], [0.23, 0.43, 0.34]])


def test_esquivels_age_bands():
    fit = ms.transition_matrix(esquivel.BY_AGE)
    life = fit.life(state=esquivel.MIX_AT_65, age=65)
    assert float(life.expectancy()["total"]) == pytest.approx(10.90, abs=0.005)
    cost = life.present_value(ms.Contract(annuity=esquivel.CARE, interest=0))
    assert float(cost) == pytest.approx(94_800, abs=50)
    assert fit.distances().exact.tolist() == [True, True, True, False, False]
    assert fit.distances().distance[82] == pytest.approx(
        least_distance(esquivel.square(esquivel.BY_AGE)[3]), rel=1e-4
    )
    assert "ages 82, 87" in cost.notes[0]


def test_the_us_matrices_give_the_survival_of_their_product(outside_data):
    path = outside_data / "us_self_rated_health_transition_probs.csv"
    with pytest.raises(ms.DataError, match=r"where=\{'sex': 'female'\}"):
        ms.transition_matrix(path)
    with pytest.warns(ms.FitWarning, match="nearest"):
        fit = ms.transition_matrix(path, where={"sex": "male"})
    rows = pd.read_csv(path).query("sex == 'male'").iloc[:, 3:8].to_numpy().reshape(50, 5, 5)
    expected = np.linalg.multi_dot(rows[:30])[2]
    assert fit.life(state="Health3", age=50).probabilities(30).point[:5] == pytest.approx(expected, abs=1e-3)


def test_a_sample_size_gives_the_binomial_standard_error_and_every_result_says_so():
    fit = ms.transition_matrix([[0.8, 0.2]], states=["alive", "dead"], sample_size=100, seed=1, draws=4000)
    rate = fit.rates().summary().iloc[0]
    assert rate.estimate == pytest.approx(0.223144, abs=1e-6)
    assert rate.sd == pytest.approx(0.05, abs=4 * 0.05 / math.sqrt(2 * 4000))
    life, cover = fit.life(state="alive"), ms.Contract(annuity={"alive": 1}, interest=0.03)
    for result in (fit.rates(), life.expectancy(), life.survival(2), life.npv(cover).mean()):
        assert any("stated sample size of 100" in note for note in result.notes)


def test_sample_sizes_by_state_and_band_reach_their_own_rows():
    sizes = [{"well": 400, "ill": 10_000}, {"well": 2500, "ill": 900}]
    fit = ms.transition_matrix({60: FRAME, 70: FRAME}, sample_size=sizes, seed=2)
    for age, by_state in zip((60, 70), sizes, strict=True):
        for i, (state, n) in enumerate(by_state.items()):
            sd = fit.life(state=state, age=age).probabilities(1).summary().sd
            assert sd.tolist() == pytest.approx(np.sqrt(P[i] * (1 - P[i]) / n), rel=4 / math.sqrt(2000))

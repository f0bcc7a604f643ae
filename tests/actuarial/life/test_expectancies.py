"""Expectancies and state probabilities of a life, against msm, closed forms and the matrix exponential."""

import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import exp1, gamma

from msestimate import FitWarning, Life, ModelError
from msestimate.core.ensemble import Ensemble

from valuation_twins import CAV, ageing_cav, graph_of, life_of, long_term_care, thiele

RECOVERY = {"H -> S": 0.1, "H -> D": 0.01, "S -> D": 0.2, "S -> H": 0.2}
OLD_AGE = RECOVERY | {"H -> S": 0.5}


def total(rate, horizon=None, **fields):
    return float(life_of({"A -> D": rate}, **fields).expectancy(horizon)["total"])


def qalys(rates, state, horizon=None, **fields):
    years = life_of(rates, state, **fields).expectancy(horizon)
    return float(years["H"] + 0.5 * years["S"])


def test_msm_probabilities_and_expectancies():
    after_ten_years = [
        [0.3094250469, 0.09750289326, 0.0878734756, 0.5051985842],
        [0.1716378245, 0.06551941969, 0.07793686021, 0.6849058956],
        [0.0589785274, 0.02971553325, 0.04665570907, 0.8646502303],
        [0, 0, 0, 1],
    ]
    for state, row in enumerate(after_ten_years, start=1):
        assert life_of(CAV, state).probabilities(10).point == pytest.approx(row, rel=1e-8)
    years = [8.816374752, 2.229900533, 1.747845266]
    assert life_of(CAV).expectancy().point == pytest.approx([*years, sum(years)], rel=1e-8)


def test_worked_solutions():
    no_recovery = RECOVERY | {"S -> H": 0.0}
    assert life_of(no_recovery).expectancy().point == pytest.approx([9.0909, 4.5455, 13.6364], abs=5e-5)
    assert [qalys(no_recovery, state) for state in "HS"] == pytest.approx([11.364, 2.5], abs=5e-4)
    assert [qalys(RECOVERY, state) for state in "HS"] == pytest.approx([18.75, 10.625])
    assert qalys(no_recovery | {"S -> D": 0.04706}, "H") == pytest.approx(18.75, abs=5e-4)
    assert [qalys(OLD_AGE, state) for state in "HS"] == pytest.approx([6.25, 4.375])
    assert [qalys(OLD_AGE, state, 30) for state in "HS"] == pytest.approx([6.1424, 4.2941], abs=5e-5)


@pytest.mark.parametrize("declared", [{}, {"breaks": (30.0,), "constant_from": 30.0}])
def test_worked_solution_with_a_rate_that_changes_after_30_years(declared):
    rates = RECOVERY | {"H -> S": lambda t: np.where(t < 30, 0.1, 0.5)}
    assert [qalys(rates, state, **declared) for state in "HS"] == pytest.approx([16.2071, 9.1616], abs=5e-5)


def test_long_term_care_years_in_state():
    years = [
        [7.940819861101648, 2.384728638755667, 0.6586888975039492, 0.36048667302940485],
        [2.299490673824159, 7.793425050801234, 0.7517708780930079, 0.41197242554837343],
        [0.921874739227559, 1.4882392383773762, 4.208695690672855, 0.4876304269023223],
        [0.33745653735121167, 0.4107636096024761, 0.23376627196526129, 2.6876183513327776],
    ]
    for state, row in enumerate(years, start=1):
        assert life_of(long_term_care(), state).expectancy().point[:4] == pytest.approx(row, rel=2e-6)
    mixed = life_of(long_term_care(), {1: 0.1343, 2: 0.5522, 3: 0.0871, 4: 0.2264}).expectancy()
    assert float(mixed["total"]) == pytest.approx(9.189293, rel=2e-6)


def test_gompertz():
    assert total(lambda t: 0.01 * np.exp(0.1 * t)) == pytest.approx(20.146425, abs=1e-6)


@pytest.mark.parametrize(("level", "slope"), [(1e-4, 0.1), (0.01, 1.0), (1e-9, 3.0), (30.0, 0.1)])
def test_rates_that_explode_keep_their_accuracy(level, slope):
    exact = math.exp(level / slope) * exp1(level / slope) / slope
    assert total(lambda t: level * np.exp(slope * t)) == pytest.approx(exact, rel=2e-6)


@pytest.mark.parametrize("when", [0.001, 0.3, 4.999, 5.0, 5.004, 7.3001, 61.77, 400.1])
def test_a_jump_that_nobody_declared(when):
    exact = -math.expm1(-0.01 * when) / 0.01 + math.exp(-0.01 * when) / 0.3
    assert total(lambda t: np.where(t < when, 0.01, 0.3)) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("width", [1.0, 1 / 12])
def test_a_life_table_read_by_whole_periods(width):
    rates = 0.002 * np.exp(0.09 * width * np.arange(round(120 / width)))
    edges = np.append(0, width * (np.arange(len(rates)) + 0.63))
    hazards = rates * np.diff(edges)
    exact = np.sum(np.exp(hazards - hazards.cumsum()) * -np.expm1(-hazards) / rates)
    assert total(lambda t: rates[(t / width + 0.37).astype(int)]) == pytest.approx(exact, rel=1e-7)


def test_a_short_pulse_and_a_small_jump_on_a_rising_rate():
    def rate(t):
        return 0.01 * np.exp(0.1 * t) + 2.0 * ((t > 3.31) & (t < 3.35)) + 1e-4 * (t > 11.11)

    exact = math.exp(-0.1 * math.expm1(2) - 0.08 - 1e-4 * 8.89)
    assert float(life_of({"A -> D": rate}).survival(20)) == pytest.approx(exact, rel=1e-6)


def test_a_narrow_smooth_bump_is_not_stepped_over():
    def rate(t):
        return 0.05 + 0.2 * np.exp(-(((t - 7.01) / 0.03) ** 2))

    exact = math.exp(-1 - 0.2 * 0.03 * math.sqrt(math.pi))
    assert float(life_of({"A -> D": rate}).survival(20)) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        (lambda t: 0.001 + 0 * t, 1000),
        (lambda t: 3 / (10 + t), 5),
        (lambda t: 0.15 * np.sqrt(t / 10), 10 * gamma(1 + 1 / 1.5)),
        (lambda t: 0.02 * np.maximum(t - 3.3, 0), 3.3 + math.sqrt(math.pi / 0.04)),
        (lambda t: 0.05 / np.sqrt(t / 10), 20),
        (lambda t: 1 / np.maximum(37.7 - t, 1e-9), 18.85),
    ],
    ids=["slow", "heavy tail", "Weibull", "kink", "infinite at the start", "de Moivre"],
)
def test_closed_forms_for_a_function(rate, exact):
    assert total(rate) == pytest.approx(exact, rel=1e-5)


def test_a_function_is_not_asked_about_years_past_the_horizon():
    table = np.full(10, 0.1)
    assert total(lambda t: table[t.astype(int)], 10) == pytest.approx(-10 * math.expm1(-1))


@pytest.mark.parametrize("fast", [40.0, 1e3, 1e9, 1e20, math.exp(200)])
def test_slow_rates_survive_beside_fast_ones(fast):
    life = life_of({"A -> B": fast, "B -> A": 3 * fast, "A -> D": 0.1, "B -> D": 0.1})
    in_b = fast / (4 * fast + 0.1) / 0.1
    assert life.expectancy().point == pytest.approx([10 - in_b, in_b, 10], rel=1e-12)
    assert float(life.expectancy(10)["total"]) == pytest.approx(-10 * math.expm1(-1), rel=1e-12)
    assert life.probabilities(10).point[:2] == pytest.approx(np.array([0.75, 0.25]) / math.e, rel=1e-12)


def test_equal_rates_and_a_rate_of_zero():
    life = life_of({"1 -> 2": 0.2, "2 -> 3": 0.2, "1 -> 4": 0.0, "4 -> 5": 0.0})
    assert float(life.probabilities(2)["2"]) == pytest.approx(0.4 * math.exp(-0.4), rel=1e-13)
    assert life.expectancy().point == pytest.approx([5, 5, 0, 10])


@pytest.mark.parametrize("seed", range(5))
def test_probabilities_agree_with_the_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    names = [f"{i} -> {j}" for i in range(4) for j in range(5) if i != j]
    rates, times = 10 ** rng.uniform(-8, 3, (len(names), 70)), [3.0, 0.0, 1e-9, 0.2, 40.0]
    found = life_of(dict(zip(names, rates, strict=True))).probabilities(times).values
    generator = graph_of(names).matrix(rates.T)
    generator -= generator.sum(2, keepdims=True) * np.eye(5)
    exact = np.stack([expm(generator * t)[:, 0] for t in times], axis=1)
    np.testing.assert_allclose(found, exact, rtol=1e-7, atol=1e-13)


def test_every_draw_is_accurate_though_only_a_few_set_the_step():
    intensities = ageing_cav(1000)
    years = Life(intensities, 1).expectancy()["total"].values
    for column in [7, years.argmin(), years.argmax()]:
        exact = thiele(intensities, annuity=dict.fromkeys("123", 1), end=600, column=column)[0][0]
        assert years[column] == pytest.approx(exact, rel=3e-6)


@pytest.mark.parametrize(
    "rates",
    [
        {"A -> B": 0.1, "B -> A": 0.3},
        {"A -> B": 1e-12, "A -> D": 0.1, "B -> C": 0.7, "C -> B": 0.3},
        {"A -> D": 0.0},
        {"A -> D": lambda t: 0.1 * np.exp(-0.1 * t)},
        {"A -> D": lambda t: 1 / (1 + t)},
        {"A -> D": lambda t: np.where(t < 20, 0.1, 0.0)},
    ],
)
def test_if_some_never_die_only_a_horizon_gives_an_expectancy(rates):
    with pytest.raises(ModelError, match=r"infinite.*never reach an absorbing state.*horizon"):
        life_of(rates).expectancy()
    assert 0 < float(life_of(rates).expectancy(10)["total"]) <= 10 + 1e-12


def test_a_few_infinite_draws_are_kept_and_counted():
    with pytest.warns(FitWarning, match="infinite in 2 of 200 draws"):
        years = life_of({"A -> D": np.r_[np.full(198, 0.1), 0, 0]}).expectancy()["total"]
    assert np.isinf(years.values).sum() == 2
    assert years.interval() == pytest.approx((10, 10))


def test_many_infinite_draws_or_an_infinite_mle_are_refused():
    with pytest.raises(ModelError, match="in 50 of 200 draws"):
        life_of({"A -> D": np.r_[np.full(150, 0.1), np.zeros(50)]}).expectancy()
    fitted = Ensemble("fit", 199, has_mle=True)
    with pytest.raises(ModelError, match="at the maximum-likelihood estimate and in 0 of 199 draws"):
        life_of({"A -> D": np.r_[0, np.full(199, 0.1)]}, ensemble=fitted).expectancy()


def test_results_say_how_much_rests_on_extrapolation():
    life = life_of({"A -> D": 0.1}, observed=(2.0, 10.0), notes=("Held from age 120.",))
    years = life.expectancy()
    assert years["total"].beyond_data == pytest.approx(1 - math.exp(-0.2) + math.exp(-1))
    assert years.notes[0] == "Held from age 120."
    assert "years 2 to 10" in life.survival([5, 20]).notes[1]
    assert life_of({"A -> D": 0.1}).expectancy().beyond_data is None


def test_axes_and_labels():
    life = life_of(RECOVERY, {"H": 0.75, "S": 0.2499})
    assert life.probabilities([5, 0]).coords == {"time": [5, 0], "state": ["H", "S", "D"]}
    assert life.probabilities(0).point == pytest.approx(np.array([0.75, 0.2499, 0]) / 0.9999)
    assert float(life.survival(5)) == pytest.approx(1 - float(life.probabilities([5, 0])[5, "D"]))
    assert life.expectancy(0).point.tolist() == [0, 0, 0]
    assert repr(life) == "Life starting in 'H' (75.0%), 'S' (25.0%) (known rates)"


def test_a_life_minus_itself_is_exactly_zero():
    first, second = (Life(ageing_cav(50), 1).expectancy()["total"] for _ in range(2))
    assert (first - second).interval() == (0, 0)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda: life_of(RECOVERY, "well"), "'H', 'S', 'D'"),
        (lambda: life_of(RECOVERY, {"H": 0.5}), "add up to 1, not 0.5"),
        (lambda: life_of(RECOVERY, {"H": 1.5, "S": -0.5}), "between 0 and 1"),
        (lambda: life_of(RECOVERY).expectancy(-1), "horizon"),
        (lambda: life_of(RECOVERY).expectancy(math.nan), "horizon"),
        (lambda: life_of(RECOVERY).survival([1, -1]), "not negative"),
        (lambda: life_of(RECOVERY).survival(math.inf), "finite"),
        (lambda: life_of(RECOVERY).survival([]), "list of numbers"),
        (lambda: life_of(RECOVERY).survival("5"), "list of numbers"),
        (lambda: life_of(RECOVERY).survival([1, 1]), "repeats"),
        (lambda: life_of({"total -> D": 0.1}).expectancy(), "Rename"),
        (lambda: total(lambda t: 0.1 - 0.01 * t), "A -> D is -"),
    ],
)
def test_a_bad_question_is_refused(question, message):
    with pytest.raises(ModelError, match=message):
        question()

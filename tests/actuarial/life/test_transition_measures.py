"""Expectancies, transitions and first passages of a life, against msm, closed forms and an ODE solver."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import msestimate as ms
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.ensemble import Ensemble

from valuation_twins import CAV, ageing_cav, life_of, long_term_care, random_case

RECOVERY = {"H -> S": 0.1, "H -> D": 0.01, "S -> D": 0.2, "S -> H": 0.2}
ILLNESS = {"H -> S": 0.05, "H -> D": 0.02, "S -> D": 0.25}
QUALITY = {"H": 1, "S": 0.5}


def known_life(rates, state="H", age=60):
    return ms.known(rates).life(state=state, age=age)


def forward(rates, start, times, *, stop=()):
    """At each time: the probabilities, the years by state, the counts, and those weighted by their times.

    Nobody leaves the states in `stop`.
    """
    graph, n, m = rates.graph, len(start), len(rates.graph.pairs)

    def slope(t, y, low, high):
        q = rates.at(np.clip([t], low + 1e-11, high - 1e-11), np.array([0]))[0, :, 0]
        flow = y[graph.origin] * q * ~np.isin(graph.origin, stop)
        change = np.bincount(graph.destination, flow, n) - np.bincount(graph.origin, flow, n)
        return np.r_[change, y[:n], flow, t * flow]

    cuts = sorted({0.0, *times, *(t for t in (*rates.breaks, rates.constant_from) if t < max(times))})
    found = {0.0: np.r_[start, np.zeros(n + 2 * m)]}
    for span in pairwise(cuts):
        found[span[1]] = solve_ivp(slope, span, found[span[0]], "LSODA", args=span, rtol=1e-10, atol=1e-13).y[
            :, -1
        ]
    return np.split(np.array([found[t] for t in times]), [n, 2 * n, 2 * n + m], axis=1)


def test_msm_sojourns_passages_and_discounted_years():
    # From msm 1.7's sojourn.msm, totlos.msm and ppass.msm on cav.
    life = ms.known(CAV).life(state=1)
    for from_now in (False, True):
        assert life.sojourn(from_now=from_now).point == pytest.approx([5.869935884, 1.644836299, 2.287892679])
    within = life.expectancy(10, force=0.03).point[:3]
    assert within == pytest.approx([4.978889366, 1.007527504, 0.5996279111], rel=1e-8)
    passages = [
        [1, 0.6139811148, 0.3567084928, 0.5051985842],
        [0.4325279086, 1, 0.6757145877, 0.6849058956],
        [0.1215785729, 0.2950756275, 1, 0.8646502303],
        [0, 0, 0, 1],
    ]
    everyone = ms.known(CAV).life(state=[1, 2, 3, 4])
    np.testing.assert_allclose(everyone.ever_reaches(horizon=10).point, passages, rtol=1e-8)
    np.testing.assert_allclose(
        everyone.ever_reaches(3, horizon=10).point, np.array(passages)[:, 2], rtol=1e-8
    )


def test_worked_solutions_for_qalys_and_causes_of_death():
    def qalys(rates, **options):
        return ms.known(rates).life(state=["H", "S"], age=0).qalys(QUALITY, **options).point

    old = RECOVERY | {"H -> S": 0.5}
    assert qalys(RECOVERY | {"S -> H": 0}) == pytest.approx([11.364, 2.5], abs=5e-4)
    assert qalys(RECOVERY) == pytest.approx([18.75, 10.625])
    assert qalys(RECOVERY | {"S -> H": 0, "S -> D": 0.04706}) == pytest.approx([18.75, 10.625], abs=5e-4)
    assert qalys(old) == pytest.approx([6.25, 4.375])
    assert qalys(old, horizon=30) == pytest.approx([6.1424, 4.2941], abs=5e-5)
    stepped = RECOVERY | {"H -> S": lambda age: 0.1 if age < 30 else 0.5}
    assert qalys(stepped) == pytest.approx([16.2071, 9.1616], abs=5e-5)
    died_from = ms.known(RECOVERY).life(state=["H", "S"]).causes_of_death(by="origin")
    np.testing.assert_allclose(died_from.point, [[1 / 6, 5 / 6], [1 / 12, 11 / 12]])


def test_closed_forms_of_the_illness_death_model():
    life = known_life(ILLNESS)
    assert float(life.ever_reaches("S")) == pytest.approx(5 / 7)
    assert float(life.age_at_onset("S")) == pytest.approx(60 + 1 / 0.07, rel=1e-12)
    assert float(life.age_at_onset("D")) == pytest.approx(60 + 1 / 0.07 + 5 / 7 * 4, rel=1e-12)
    assert float(life.years_to_onset("S", horizon=10)) == pytest.approx(1 / 0.07 - 10 / math.expm1(0.7))
    assert float(life.years_to_onset(["S", "D"])) == pytest.approx(1 / 0.07)
    assert life.expected_transitions().point == pytest.approx([5 / 7, 2 / 7, 5 / 7])
    assert life.expected_transitions(by="destination").point == pytest.approx([5 / 7, 1])
    usual, other = life.expected_transitions(3, by="origin"), life.moves(3, by="origin")
    assert (usual.name, other.name) == ("expected_transitions", "moves")
    assert other.summary().equals(usual.summary())
    assert float(life.qalys(QUALITY, force=0.03)) == pytest.approx(10 + 0.5 * 0.05 * 10 / 0.28)
    sick = 0.05 / 0.18 * -math.expm1(-0.18 * 12)
    assert float(life.prevalence(12)["S"]) == pytest.approx(sick / (1 + sick))


@pytest.mark.parametrize("when", [0.4, 7.3001, 33.33])
def test_closed_forms_when_a_rate_steps_at_an_undeclared_age(when):
    life = known_life(ILLNESS | {"H -> S": lambda age: 0.05 if age < 60 + when else 0.3})

    def healthy(t):
        return math.exp(-0.07 * min(t, when) - 0.32 * max(t - when, 0))

    def onset(power):
        early = quad(lambda t: t**power * 0.05 * healthy(t), 0, when)[0]
        return early + quad(lambda t: t**power * 0.3 * healthy(t), when, math.inf)[0]

    years = -math.expm1(-0.07 * when) / 0.07 + healthy(when) / 0.32
    assert float(life.ever_reaches("S")) == pytest.approx(onset(0), rel=1e-7)
    assert float(life.years_to_onset("S")) == pytest.approx(onset(1) / onset(0), rel=1e-7)
    assert life.causes_of_death(by="origin").point == pytest.approx([0.02 * years, onset(0)], rel=1e-7)
    assert life.sojourn().point == pytest.approx([years, 4], rel=1e-7)
    assert life.sojourn(from_now=True).point == pytest.approx([years, 4], rel=1e-7)
    assert float(life.expectancy(curtate=True)["H"]) == pytest.approx(
        sum(map(healthy, range(1, 200))), rel=1e-7
    )


@pytest.mark.parametrize("rate", [1e-5, 0.003, 0.02, 0.1, 3.0, 30.0])
@pytest.mark.parametrize("horizon", [None, 0.9, 10.5, 151, 5000])
def test_curtate_expectancy_is_a_geometric_series(rate, horizon):
    exact = -math.expm1(-rate * (math.floor(horizon) if horizon else math.inf)) / math.expm1(rate)
    for given in (rate, lambda age: rate):
        years = known_life({"H -> D": given}).expectancy(horizon, curtate=True)
        assert float(years["total"]) == pytest.approx(exact, rel=1e-7, abs=0)


def test_curtate_expectancy_under_gompertz_and_discounting():
    life = known_life({"H -> D": lambda age: 0.01 * math.exp(0.1 * (age - 60))})
    k = np.arange(1, 100)
    alive = np.exp(-0.1 * np.expm1(0.1 * k))
    assert float(life.expectancy(curtate=True)["total"]) == pytest.approx(alive.sum(), rel=1e-7)
    assert float(life.expectancy(curtate=True, interest=0.04)["H"]) == pytest.approx(
        alive @ 1.04**-k, rel=1e-7
    )
    assert float(life.age_at_onset("D")) == pytest.approx(80.146425, abs=2e-6)


@pytest.mark.parametrize("seed", range(6))
def test_random_models_agree_with_an_ode_solver(seed):
    rates, _, horizon = random_case(seed)
    graph, end = rates.graph, horizon or 2000.0
    life, start = ms.Life(rates, "0"), np.eye(len(graph.states))[0]
    (probabilities, _), (_, years), (_, counts), _ = forward(rates, start, [12.5, end])
    expectancy = life.expectancy(horizon).point
    assert expectancy == pytest.approx([*years[:-1], years[:-1].sum()], rel=1e-6)
    assert life.expected_transitions(horizon).point == pytest.approx(counts, rel=1e-6)
    assert life.prevalence(12.5).point == pytest.approx(
        probabilities[:-1] / probabilities[:-1].sum(), rel=1e-6
    )
    stays = start + np.bincount(graph.destination, counts, len(start))
    assert life.sojourn(horizon=horizon).point == pytest.approx((years / stays)[:-1], rel=1e-6)
    for by in ("origin", "destination", "transition"):
        assert life.causes_of_death(by=by).point.sum() == pytest.approx(1, rel=1e-7)
    for target in ([1], list(range(1, len(start) - 1))):
        _, _, (arrivals,), (timed,) = forward(rates, start, [end], stop=target)
        into = np.isin(graph.destination, target)
        assert float(life.ever_reaches(target, horizon=horizon)) == pytest.approx(arrivals @ into, rel=1e-6)
        mean = timed @ into / (arrivals @ into)
        assert float(life.years_to_onset(target, horizon=horizon)) == pytest.approx(mean, rel=1e-6)
    each = [float(life.ever_reaches(state, horizon=horizon)) for state in life.states]
    assert life.ever_reaches(horizon=horizon).point == pytest.approx(each, rel=1e-6)
    by_year = forward(rates, start, np.arange(1.0, 26))[0].sum(axis=0)
    assert life.expectancy(25, curtate=True).point[:-1] == pytest.approx(by_year[:-1], rel=1e-6)


def test_exploding_rates_with_recoveries():
    life = life_of(long_term_care())
    rates = life._risk_classes[0].intensities
    _, _, (arrivals,), (timed,) = forward(rates, np.eye(5)[0], [65.0], stop=[3])
    into = rates.graph.destination == 3
    assert float(life.ever_reaches(4)) == pytest.approx(arrivals @ into, rel=1e-6)
    assert float(life.years_to_onset(4)) == pytest.approx(timed @ into / (arrivals @ into), rel=1e-6)
    assert life.expected_transitions().point == pytest.approx(
        forward(rates, np.eye(5)[0], [65.0])[2][0], rel=1e-6
    )


def test_every_draw_has_its_own_answer():
    onset = np.linspace(0.02, 0.2, 70)
    life = life_of(ILLNESS | {"H -> S": onset}, age=50.0)
    np.testing.assert_allclose(life.ever_reaches("S").values, onset / (onset + 0.02))
    np.testing.assert_allclose(life.age_at_onset("S").values, 50 + 1 / (onset + 0.02))
    np.testing.assert_allclose(life.expectancy(curtate=True)["H"].values, 1 / np.expm1(onset + 0.02))
    ageing = ms.Life(ageing_cav(100), 1)
    np.testing.assert_allclose(ageing.causes_of_death(by="origin").values.sum(axis=1), 1)
    weight = life.survival(5)
    np.testing.assert_allclose(life.qalys({"H": weight, "S": 0}).values, weight.values / (onset + 0.02))
    np.testing.assert_allclose(known_life(ILLNESS).qalys({"H": weight, "S": 0}).values, weight.values / 0.07)


def test_prevalence_keeps_its_accuracy_among_the_last_survivors():
    # A death rate that both states share drops out of the prevalence, though it leaves 1e-65 alive.
    def death(age):
        return 0.01 * math.exp(0.1 * (age - 60))

    onset = {"H -> S": lambda age: 0.02 * (1 + math.sin(age)), "H -> D": death, "S -> D": death}
    times = np.array([73, 0, 40.0])
    healthy = np.exp(-0.02 * (times + math.cos(60) - np.cos(60 + times)))
    assert known_life(onset).prevalence(times)["H"].point == pytest.approx(healthy, rel=1e-6)


def test_prevalence_in_a_draw_whose_survival_underflows():
    death = np.r_[np.full(9, 0.1), 20.0]
    life = life_of({"H -> S": 0.01, "H -> D": death, "S -> D": death})
    np.testing.assert_allclose(life.prevalence([60])["H"].values, math.exp(-0.6))


def test_a_mix_is_a_ratio_of_weighted_sums():
    young, old = (
        known_life({"H -> S": onset, "H -> D": 0.02, "S -> D": death}, age=age)._risk_classes[0]
        for onset, death, age in [(0.02, 0.1, 50), (0.18, 0.5, 80)]
    )
    life = ms.Life._of([replace(young, weight=0.75), RiskClass(old.intensities, old.start, 0.25)])
    ever = np.array([0.75 * 0.5, 0.25 * 0.9])
    assert float(life.ever_reaches("S")) == pytest.approx(ever.sum())
    assert float(life.age_at_onset("S")) == pytest.approx(np.average([75, 85], weights=ever))
    assert float(life.sojourn("S")) == pytest.approx(np.average([10, 2], weights=ever))
    assert float(life.sojourn("S", from_now=True)) == pytest.approx(0.75 * 10 + 0.25 * 2)
    assert float(life.expectancy()["total"]) == pytest.approx(0.75 * 30 + 0.25 * 6.8)
    assert life.causes_of_death(by="origin").point == pytest.approx([1 - ever.sum(), ever.sum()])
    for time in (5, 150):
        healthy = 0.75 * math.exp(-0.04 * time) + 0.25 * math.exp(-0.2 * time)
        assert float(life.probabilities(time)["H"]) == pytest.approx(healthy)
        assert float(life.prevalence(time)["H"]) == pytest.approx(healthy / float(life.survival(time)))
    assert "ages 50 to 80, a mix of 2" in repr(life)


def test_a_stay_in_several_states_runs_on_between_them():
    life = known_life({"H -> A": 0.1, "A -> B": 0.5, "B -> H": 0.2, "B -> D": 0.05})
    assert float(life.sojourn(["A", "B"])) == pytest.approx(2 + 4)


def test_probabilities_stay_finite_when_some_never_die():
    closed = known_life({"H -> A": 0.1, "H -> D": 0.3, "A -> B": 1, "B -> A": 1})
    assert closed.ever_reaches().point == pytest.approx([1, 0.25, 0.25, 0.75])
    assert float(closed.years_to_onset("B")) == pytest.approx(3.5)
    assert "less than one" in closed.causes_of_death().notes[0]
    cured = known_life({"H -> D": lambda age: 0.1 if age < 65 else 0.0})
    assert float(cured.causes_of_death()) == pytest.approx(-math.expm1(-0.5))
    assert float(cured.years_to_onset("D")) == pytest.approx(10 - 5 / math.expm1(0.5))
    for question in (
        closed.expected_transitions,
        closed.sojourn,
        cured.sojourn,
        lambda: cured.expectancy(curtate=True),
    ):
        with pytest.raises(ms.ModelError, match=r"infinite.*horizon"):
            question()
    assert float(cured.qalys({"H": 1}, force=0.05)) == pytest.approx(
        -math.expm1(-0.75) / 0.15 + 20 * math.exp(-0.75)
    )


def test_a_few_infinite_draws_are_counted():
    life = life_of({"H -> D": np.r_[np.full(198, 0.1), 0, 0]})
    for question in (life.sojourn, lambda: life.qalys({"H": 1}), lambda: life.expectancy(curtate=True)):
        with pytest.warns(ms.FitWarning, match="infinite in 2 of 200 draws"):
            assert np.isinf(question().values[-2:]).all()
    with pytest.raises(ms.ModelError, match="never enters 'D' in 2 of 200 draws"):
        life.years_to_onset("D")


def test_a_state_that_is_never_entered_has_no_mean_stay():
    stays = known_life(ILLNESS, "S").sojourn()
    np.testing.assert_allclose(stays.point, [np.nan, 4])
    assert "no stay in 'H'" in stays.notes[0]


def test_shares_beyond_the_data():
    life = life_of(
        {"H -> D": np.full(3, 0.1)}, ensemble=Ensemble("fit", 2, True), observed=(-5.0, 10.0), age=60
    )
    results = [life.qalys({"H": 0.7}), life.ever_reaches("D"), life.age_at_onset("D"), life.sojourn("H")]
    results += [life.expected_transitions(), life.causes_of_death(), life.expectancy(curtate=True)["total"]]
    for result in results:
        assert result.beyond_data == pytest.approx(math.exp(-1))
    assert "years 0 to 10" in life.prevalence(20).notes[0]


def test_the_repr_says_which_group_a_life_is_for():
    life = life_of(ILLNESS, notes=("Held from age 120.", "This is for a new county."))
    assert repr(life).splitlines()[1:] == ["This is for a new county."]


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda life: life.qalys({"H": 1}), "none for 'S'"),
        (lambda life: life.qalys(0.5), "a number for each state"),
        (lambda life: life.qalys([1, 0.5, 0]), "each of the 2 live states, not 3"),
        (lambda life: life.qalys(QUALITY | {"D": 0.1}), "absorbing state 'D'"),
        (lambda life: life.qalys(QUALITY | {"X": 1}), "not a state"),
        (lambda life: life.qalys({"H": 1, "S": math.nan}), "finite number"),
        (lambda life: life.qalys(QUALITY, interest=0.03, force=0.03), "at most one"),
        (lambda life: life.qalys(QUALITY, discount=1.1), "discount factor of 1.1"),
        (lambda life: life.ever_reaches([]), "list of states"),
        (lambda life: life.ever_reaches("sick"), "'H', 'S', 'D'"),
        (lambda life: life.age_at_onset("S"), "no age"),
        (lambda life: life.years_to_onset("H"), "starts in 'H'"),
        (lambda life: life.years_to_onset("S", horizon=0), "never enters 'S'"),
        (lambda life: life.sojourn("D"), "never ends"),
        (lambda life: life.sojourn(["H", "S"], from_now=True), "which of them"),
        (lambda life: life.expected_transitions(by="state"), "'origin'"),
        (lambda life: life.prevalence([1, 1e5]), "nobody is alive after 100000"),
        (lambda _: known_life(ILLNESS, "D").prevalence(0), "nobody is alive after 0"),
        (lambda _: known_life({"H -> S": 1, "S -> H": 1}).causes_of_death(), "no absorbing state"),
    ],
)
def test_a_bad_question_is_refused(question, message):
    with pytest.raises(ms.ModelError, match=message):
        question(ms.known(ILLNESS).life(state="H"))

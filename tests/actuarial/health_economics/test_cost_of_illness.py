import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import msestimate as ms
from msestimate import Chain, DataError, ModelError
from msestimate.core.ensemble import Ensemble

from cohorts import two_visits
from discrete_twins import z_scores
from valuation_twins import life_of

PROGRESSION, FATALITY = [0.05, 0.2, 0.1], [0.3, 0.15]
TRANSITIONS = {
    "H -> M": {"female": {60: 0.1, 65: 0.2}, "male": 0.25},
    "H -> C": 0.05,
    "H -> D": lambda age: 0.001 * age,
    "M -> H": 0.04,
    "M -> C": PROGRESSION,
    "M -> D": 0.02,
    "C -> D": {0: FATALITY, 65: [0.4, 0.2]},
}
COSTS = {
    "H -> M": 500,
    "H -> C": {"female": 900, "male": 1100},
    "M": [300, 200, 100, 50],
    "M -> C": 700,
    "C -> C": {0: 1000, 65: [1500, 1200]},
    "C -> D": 80,
}
REGISTRY = {"metastatic_share": 0.4, "progression": PROGRESSION, "fatality": FATALITY}


def held(values, duration):
    return values[min(duration, len(values)) - 1]


def outcomes(state, duration, age, sex):
    """TRANSITIONS and COSTS written out again: each next state, with its probability and its cost."""
    old = age > 65 - 1e-9
    if state == "H":
        onset = 0.25 if sex == "male" else 0.2 if old else 0.1
        transitions = {
            "M": (onset, 500),
            "C": (0.05, 900 if sex == "female" else 1100),
            "D": (0.001 * age, 0),
        }
        stay = 0
    elif state == "M":
        stay = held([300, 200, 100, 50], duration)
        transitions = {"H": (0.04, stay), "C": (held(PROGRESSION, duration), stay + 700), "D": (0.02, stay)}
    elif state == "C":
        transitions = {"D": (held([0.4, 0.2] if old else FATALITY, duration), 80)}
        stay = held([1500, 1200], duration) if old else 1000
    else:
        transitions, stay = {}, 0
    return {**transitions, state: (1 - sum(probability for probability, _ in transitions.values()), stay)}


def paths(state, duration, age, sex, steps, v=1.0):
    """The probability, cost, last state and last duration of every path. Costs fall at the ends of months."""
    if not steps:
        return [(1.0, 0.0, state, duration)]
    return [
        (probability * later, v * (cost + rest), *last)
        for to, (probability, cost) in outcomes(state, duration, age, sex).items()
        for later, rest, *last in paths(
            to, duration + 1 if to == state else 1, age + 1 / 12, sex, steps - 1, v
        )
    ]


def moments(weighted):
    probabilities, costs = np.array([path[:2] for path in weighted]).T
    mean = np.average(costs, weights=probabilities)
    return np.array([mean, np.average((costs - mean) ** 2, weights=probabilities)])


def figures(cost):
    return np.array([float(cost.mean()), float(cost.variance())])


@pytest.mark.parametrize(("state", "duration"), [("H", 1), ("M", 1), ("M", 3), ("C", 9)])
@pytest.mark.parametrize(("sex", "interest"), [("female", 0), ("male", 0.5)])
def test_mean_and_variance_equal_an_enumeration_of_all_paths(state, duration, sex, interest):
    start = {"state": state, "duration": duration, "age": 64.75, "sex": sex}
    cost = Chain(TRANSITIONS).cost(COSTS, **start, years=7 / 12, interest=interest)
    truth = moments(paths(state, duration, 64.75, sex, 7, (1 + interest) ** (-1 / 12)))
    assert figures(cost) == pytest.approx(truth, rel=1e-12)
    assert cost.by_item().point.sum() == pytest.approx(truth[0])
    assert float(cost.by_item()["C -> C"]) > 0


def from_diagnosis(age, sex):
    first = outcomes("H", 1, age, sex)
    return moments(
        [
            (first[to][0] * probability, first[to][1] + cost)
            for to in "MC"
            for probability, cost, *_ in paths(to, 1, age, sex, 6)
        ]
    )


def test_the_cost_from_diagnosis_for_each_age_and_for_a_table_of_cases():
    chain = Chain(TRANSITIONS)
    by_age = chain.incidence_cost(COSTS, age=[64.75, 70], sex="female", years=0.5)
    truth = np.array([from_diagnosis(age, "female") for age in (64.75, 70)])
    assert np.column_stack([by_age.mean().point, by_age.variance().point]) == pytest.approx(truth)
    month = chain.incidence_cost(COSTS, age=70, sex="female", years=1 / 12)
    assert float(month.by_item()["H -> M"]) == pytest.approx(500 * 0.2 / 0.25)
    cases = pd.DataFrame({"sex": ["female", "male"], "age": [70, 64], "width": [1, 2], "count": [30, 12]})
    total = 30 * truth[1] + 6 * from_diagnosis(64, "male") + 6 * from_diagnosis(65, "male")
    assert figures(chain.incidence_cost(COSTS, cases=cases, years=0.5)) == pytest.approx(total)


def test_a_population_of_known_states_adds_up_its_people():
    rows = [("H", None, 64.75, "male", 1000), ("M", 2, 64.75, "male", 40), ("C", 1, 66, "female", 7)]
    table = pd.DataFrame(rows, columns=["state", "duration", "age", "sex", "count"])
    truth = sum(
        n * moments(paths(state, duration or 1, age, sex, 6)) for state, duration, age, sex, n in rows
    )
    for given in (table, table.rename(columns=str.title)):
        assert figures(
            Chain(TRANSITIONS).prevalence_cost(COSTS, population=given, years=0.5)
        ) == pytest.approx(truth)


@pytest.mark.parametrize("state", [None, "M"])
def test_unknown_states_and_durations_come_from_the_survivors(state):
    table = pd.DataFrame({"age": [64.75, 65], "sex": "female", "state": state, "count": [10, 20]})
    truth = sum(
        n
        * moments(
            [
                (probability * later, cost)
                for probability, _, now, duration in paths("H", 1, 64.5, "female", months)
                if now in (state or "HMC")
                for later, cost, *_ in paths(now, duration, 64.5 + months / 12, "female", 3)
            ]
        )
        for months, n in [(3, 10), (6, 20)]
    )
    cost = Chain(TRANSITIONS).prevalence_cost(COSTS, population=table, from_age=64.5, years=0.25)
    assert figures(cost) == pytest.approx(truth)
    with pytest.raises(ModelError, match="from_age"):
        Chain(TRANSITIONS).prevalence_cost(COSTS, population=table)


LEVELS = np.array([0.1, 0.5, 0.9, 0.995])


def distribution_of(weighted):
    """The different costs in order, and their probabilities."""
    probabilities, costs = np.array([path[:2] for path in weighted]).T
    values, which = np.unique(costs.round(7), return_inverse=True)
    return values, np.bincount(which, probabilities) / probabilities.sum()


def assert_distribution(cost, values, probabilities):
    below = np.cumsum(probabilities)
    quantiles = values[np.searchsorted(below, LEVELS)]
    tails = quantiles + np.maximum(values - quantiles[:, None], 0) @ probabilities / (1 - LEVELS)
    assert cost.quantile(LEVELS).point == pytest.approx(quantiles, rel=1e-6)
    assert cost.tail_value_at_risk(LEVELS).point == pytest.approx(tails, rel=1e-4)
    heavy = np.argsort(probabilities)[-8:]
    assert cost.cdf(values[heavy] + 1e-6).point == pytest.approx(below[heavy], abs=1e-5)


@pytest.mark.parametrize(("state", "duration"), [("H", 1), ("M", 3), ("C", 9)])
@pytest.mark.parametrize("interest", [0, 0.5])
def test_quantiles_equal_an_enumeration_of_all_paths(state, duration, interest):
    start = {"state": state, "duration": duration, "age": 64.75, "sex": "female"}
    cost = Chain(TRANSITIONS).cost(COSTS, **start, years=7 / 12, interest=interest)
    truth = paths(state, duration, 64.75, "female", 7, (1 + interest) ** (-1 / 12))
    assert_distribution(cost, *distribution_of(truth))


def test_quantiles_from_diagnosis_include_its_cost_and_have_an_axis_of_ages():
    first = outcomes("H", 1, 70, "male")
    truth = [
        (first[to][0] * probability, first[to][1] + cost)
        for to in "MC"
        for probability, cost, *_ in paths(to, 1, 70, "male", 6, 1.1 ** (-1 / 12))
    ]
    terms = {"sex": "male", "years": 0.5, "interest": 0.1}
    one = Chain(TRANSITIONS).incidence_cost(COSTS, age=70, **terms)
    assert_distribution(one, *distribution_of(truth))
    by_age = Chain(TRANSITIONS).incidence_cost(COSTS, age=[60, 70], **terms).quantile(LEVELS)
    assert list(by_age.coords) == ["age", "p"]
    assert by_age.point[1] == pytest.approx(one.quantile(LEVELS).point)


def test_quantiles_of_a_few_people_equal_the_convolution_of_their_paths():
    rows = [("H", None, 64.75, "male", 3), ("M", 2, 64.75, "male", 2), ("C", 1, 66, "female", 1)]
    table = pd.DataFrame(rows, columns=["state", "duration", "age", "sex", "count"])
    total = np.ones(1)
    for state, duration, age, sex, number in rows:
        values, probabilities = distribution_of(paths(state, duration or 1, age, sex, 3))
        for _ in range(number):
            total = np.convolve(total, np.bincount((values / 10).round().astype(int), probabilities))
    cost = Chain(TRANSITIONS).prevalence_cost(COSTS, population=table, years=0.25)
    assert_distribution(cost, 10.0 * np.arange(len(total)), total)


def test_the_total_of_a_large_population_is_binomial_in_every_draw():
    yearly = np.array([0.01, 0.02, 0.05])
    chain = Chain({"H -> S": ms.Estimate(yearly, Ensemble("test", 3), name="onset")}, steps_per_year=1)
    people = pd.DataFrame({"state": "H", "age": [60], "width": [3], "count": [10_000]})
    found = chain.prevalence_cost({"H -> S": 7}, population=people).quantile(LEVELS)
    assert found.values == pytest.approx(7 * stats.binom.ppf(LEVELS, 10_000, yearly[:, None]))
    assert "The counts were rounded to whole people." in found.notes


def test_quantiles_of_a_whole_life_against_a_simulation():
    chain, lives = Chain({"M -> C": 0.03, "M -> D": 0.01, "C -> D": [0.3, 0.1]}), 400_000
    costs = {"M": 100, "M -> C": 2500, "C -> C": 900}
    cost = chain.cost(costs, state="M", years=math.inf, interest=0.04)
    rng, v = np.random.default_rng(1), 1.04 ** (-1 / 12)
    mild, worsens = rng.geometric(0.04, lives), rng.random(lives) < 0.75
    stays = np.where(rng.random(lives) < 0.3, 0, rng.geometric(0.1, lives))
    annuity = v / (1 - v)
    totals = 100 * annuity * (1 - v**mild) + worsens * v**mild * (2500 + 900 * annuity * (1 - v**stays))
    assert z_scores(cost.cdf, totals, LEVELS).max() < 4


def test_negative_costs_have_moments_but_no_quantiles():
    cost = Chain({"S -> D": 0.1}).cost({"S": 1, "S -> D": -5}, state="S", years=math.inf)
    assert figures(cost) == pytest.approx([5, 90])
    with pytest.raises(ModelError, match="one is negative"):
        cost.quantile(0.5)
    later = Chain({"S -> D": 0.01}).cost({"S": {0: 10, 65: -1}}, state="S", age=60, years=10)
    with pytest.raises(ModelError, match="one is negative"):
        later.cdf(100)


def test_a_certain_cost_has_no_variance_and_one_quantile():
    cost = Chain({"S -> D": 0.1}).cost({"S": 1e6, "D": 1e6}, state="S", interest=0.03)
    assert float(cost.std()) < 1e-6
    assert cost.quantile([0.01, 0.99]).point == pytest.approx([float(cost.mean())] * 2)


def test_a_whole_life_of_geometric_length():
    chain = Chain({"S -> D": 0.1})
    assert figures(chain.cost({"S": 1}, state="S", years=math.inf)) == pytest.approx([10, 90])
    v = 1.03 ** (-1 / 12)
    cost = chain.cost({"S": 1}, state="S", years=math.inf, interest=0.03, timing="advance")
    assert float(cost.mean()) == pytest.approx(1 / (1 - 0.9 * v))
    assert chain.probabilities([0, 1], state="S").point[:, 0] == pytest.approx([1, 0.9**12])
    with pytest.raises(ModelError, match="not finite"):
        Chain({"S -> D": 0.1}, steps_per_year=1).cost({"D": 1}, state="S", years=math.inf)


def test_draws_in_which_a_life_never_settles_are_counted():
    chain = Chain.from_life(life_of({"A -> D": np.where(np.arange(50) < 2, 1e-4, 0.3)}), steps_per_year=1)
    with pytest.raises(ModelError, match="in 2 of 50 draws"):
        chain.cost({"A": 1}, years=math.inf)


def test_probabilities_and_costs_may_be_estimates():
    ensemble, probabilities, amounts = (
        Ensemble("test", 3),
        np.array([0.1, 0.2, 0.5]),
        np.array([7.0, 3.0, 2.0]),
    )
    probability, amount = (
        ms.Estimate(values, ensemble, name="figure") for values in (probabilities, amounts)
    )
    both = Chain({"S -> D": [0, probability]}).cost({"S": amount}, state="S", years=math.inf)
    assert both.mean().values == pytest.approx(amounts * (1 + 1 / probabilities))
    known = Chain({"S -> D": 0.1}).cost({"S": amount}, state="S", years=math.inf)
    assert known.variance().values == pytest.approx(90 * amounts**2)


def test_csv_tables_spell_the_same_chain(tmp_path):
    (tmp_path / "p.csv").write_text(
        "from,to,age,duration,probability\nM,C,,1,0.05\nM,C,,3,0.1\nM,D,0,,0.02\nM,D,65,,0.03\nC,D,,,0.3\nC,C,,,0.7\n"
    )
    (tmp_path / "c.csv").write_text("from,to,sex,cost\nM,,f,10\nM,,m,20\nM,C,,70\nC,C,,100\n")
    start = {"state": "M", "age": 64.5, "sex": "m"}
    read = Chain(tmp_path / "p.csv").cost(tmp_path / "c.csv", **start)
    typed = Chain({"M -> C": [0.05, 0.05, 0.1], "M -> D": {"0": 0.02, "65": 0.03}, "C -> D": 0.3})
    costs = {"M": {"f": 10, "m": 20}, "M -> C": 70, "C -> C": 100}
    assert figures(read) == pytest.approx(figures(typed.cost(costs, **start)))


COUNTS = pd.DataFrame(
    [("S", "S", 60, 80), ("S", "D", 60, 20), ("S", "S", 70, 30), ("S", "D", 70, 20), ("D", "D", 60, 5)],
    columns=["from", "to", "age", "count"],
)


@pytest.mark.parametrize("wrap", [False, True])
def test_counts_give_observed_shares_and_beta_draws(wrap):
    source = ms.Counts(COUNTS, interval=1, unit="months", width=10) if wrap else COUNTS
    chain = Chain.from_counts(source, steps_per_year=None if wrap else 12, draws=4000, seed=1)
    assert chain.steps_per_year == 12
    cost = chain.cost({"S -> D": 1}, state="S", age=[62, 75], years=1 / 12)
    assert cost.mean().point == pytest.approx([0.2, 0.4])
    assert stats.kstest(cost.mean()[62].draws, stats.beta(20.5, 80.5).cdf).pvalue > 0.001
    share = cost.mean()[62].draws.mean().item()
    assert float(cost.variance_split()[62, "total"]) == pytest.approx(share * (1 - share))
    by_risk = cost.variance_by_risk()
    assert by_risk.coords["source"] == ["process risk", "parameter risk", "total"]
    assert float(by_risk[62, "parameter risk"]) == float(cost.variance_split()[62, "doubt"])


def test_a_cell_where_nobody_was_counted_is_refused_only_if_it_is_reached():
    more = pd.DataFrame([("H", "H", 70, 9), ("H", "S", 70, 1)], columns=COUNTS.columns)
    chain = Chain.from_counts(pd.concat([COUNTS, more]), steps_per_year=1, draws=10, seed=1)
    assert figures(chain.cost({"S -> D": 1}, state="S", age=60)) == pytest.approx([0.2, 0.16])
    with pytest.raises(ModelError, match="Nobody was counted in 'H' for age 60"):
        chain.cost({"S": 1}, state="H", age=60)
    gap = Chain.from_counts(ms.Counts(COUNTS, width=5), draws=10, seed=1)
    with pytest.raises(ModelError, match="Nobody was counted in 'S' for age 65"):
        gap.cost({"S": 1}, state="S", age=64, years=2)


def test_a_chain_from_known_rates_is_their_exponential():
    fit = ms.known({"H -> S": 0.6, "S -> H": 0.4, "S -> D": 0.9})
    month = expm(np.array([[-0.6, 0.6, 0], [0.4, -1.3, 0.9], [0, 0, 0]]) / 12)
    direct = Chain({f"{a} -> {b}": month[i, j] for i, a in enumerate("HS") for j, b in enumerate("HSD")})
    costs = {"S": [9, 5, 2], "H -> S": 40}
    for chain in (Chain.from_fit(fit), Chain.from_life(fit.life(state="H"))):
        for years in (2, math.inf):
            got, truth = (one.incidence_cost(costs, years=years) for one in (chain, direct))
            assert figures(got) == pytest.approx(figures(truth), rel=1e-9)


def test_a_mix_of_ages_is_a_mixture():
    fit = ms.known({"A -> D": lambda age: 0.01 * math.exp(0.1 * (age - 60))})
    mix = fit.life(state="A", age=[60, 90]).average([0.3, 0.7])
    dying = -np.expm1(-0.1 * np.exp([0, 3]) * math.expm1(0.2))
    mean, square = [0.3, 0.7] @ (dying * [1, 5]), [0.3, 0.7] @ (dying * [1, 25])
    cost = Chain.from_life(mix).cost({"A -> D": {0: 1, 80: 5}}, years=2)
    assert figures(cost) == pytest.approx([mean, square - mean**2], rel=1e-6)


def test_a_chain_from_a_fit_pairs_with_its_draws():
    frame = two_visits(AA=140, AD=60)
    frame["sex"] = np.where(frame["subject"] % 2, "f", "m")
    fit = ms.MultiState({"A -> D": "~ sex"}).fit(ms.Panel(frame), draws=200)
    cost = Chain.from_fit(fit, sex="sex").cost({"A -> D": 1}, state="A", sex="m")
    gap = cost.mean() + fit.life(state="A", covariates={"sex": "m"}).survival(1) - 1
    assert float(cost.mean()) == pytest.approx(0.3, rel=1e-4)
    assert np.abs(gap.values).max() < 1e-9


def test_a_registry_is_assembled_as_described():
    chain = Chain.from_registry(incidence={0: 0.0, 50: 0.006}, mortality=0.024, **REGISTRY)
    leaving, dying = -math.expm1(-0.03 / 12), -math.expm1(-0.002)
    direct = Chain(
        {
            "healthy -> mild": leaving * 0.2 * 0.6,
            "healthy -> critical": leaving * 0.2 * 0.4,
            "healthy -> dead_other": leaving * 0.8,
            "mild -> critical": [(1 - dying) * p for p in PROGRESSION],
            "mild -> dead_other": dying,
            "critical -> dead_illness": FATALITY,
        }
    )
    assert chain.states == direct.states
    assert chain.probabilities(3, state="healthy", age=50).point == pytest.approx(
        direct.probabilities(3, state="healthy").point
    )
    # The share with metastases is known even at an age with no cases.
    assert float(chain.incidence_cost({"healthy -> critical": 1}, age=20).mean()) == pytest.approx(0.4)


def test_counts_in_a_registry_give_draws():
    share = pd.DataFrame({"events": [40], "at_risk": [100]})
    cases = pd.DataFrame({"cases": [50], "population": [10_000]})
    options = REGISTRY | {"metastatic_share": share, "draws": 4000, "seed": 2}
    chain = Chain.from_registry(incidence=cases, mortality=0, **options)
    critical = chain.incidence_cost({"healthy -> critical": 1}).mean()
    assert stats.kstest(critical.draws, stats.beta(40.5, 60.5).cdf).pvalue > 0.001
    assert critical.notes == ("The intervals take 'mortality', 'progression', 'fatality' as exact.",)
    rate = -np.log(chain.probabilities(1, state="healthy")["healthy"].values)
    assert rate[0] == pytest.approx(0.005)
    assert stats.kstest(rate[1:], stats.gamma(50.5, scale=1e-4).cdf).pvalue > 0.001


def test_lung_cancer_in_scotland(outside_data):
    registry = pd.read_csv(outside_data / "scotland_cancer_incidence_1997_2021.csv").query("year == 2019")
    registry = registry.rename(columns={"age_start": "age"})
    everyone = registry[registry["site"] == "All cancer types"].set_index(["sex", "age"])
    people = (everyone["cases"] / everyone["rate_per_100k"] * 1e5).rename("population")
    lung = registry[registry["icd10"] == "C33-C34"].join(people, on=["sex", "age"])
    deaths = pd.read_csv(outside_data / "england_wales_districts_2014.csv").rename(
        columns={"age_start": "age"}
    )
    deaths = deaths.groupby(["sex", "age"], as_index=False)[["deaths", "population"]].sum()
    chain = Chain.from_registry(incidence=lung, mortality=deaths, **REGISTRY, draws=200, seed=1)
    population = lung[["sex", "age"]].assign(count=lung["population"])
    costs = {"healthy -> mild": 1, "healthy -> critical": 1}
    cases, registered = chain.prevalence_cost(costs, population=population, from_age=0), lung["cases"].sum()
    # The registry's people live the whole year, and here a few die or are already ill.
    assert 0.96 * registered < float(cases.mean()) < registered
    assert float(cases.variance()) == pytest.approx(float(cases.mean()), rel=0.01)
    assert cases.mean().draws.std().item() == pytest.approx(math.sqrt(registered), rel=0.2)
    new = chain.incidence_cost(costs, cases=lung[["sex", "age"]].assign(count=lung["cases"]))
    assert float(new.mean()) == pytest.approx(registered)
    with pytest.raises(DataError, match="given twice"):
        Chain.from_registry(incidence=registry, mortality=deaths, **REGISTRY)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: Chain({"A -> B": 25}), "write 25% as 0.25"),
        (lambda: Chain({"A": 0.5}), "no destination"),
        (
            lambda: Chain({"A -> B": 0.7, "A -> C": [0.1, 0.4]}).cost({"A": 1}, state="A"),
            "1.1 for duration 2",
        ),
        (lambda: Chain({"A -> B": 0.7, "A -> A": 0.2}).cost({"A": 1}, state="A"), "add up to 0.9"),
        (lambda: Chain({"A -> B": {"60-64": 0.1}}), "ages at which bands begin"),
        (lambda: Chain({"A -> B": {1: 0.1, 2: 0.2}}).cost({"A": 1}, state="A", sex=1), "numbers are ages"),
        (lambda: Chain(TRANSITIONS).cost(COSTS, state="H", age=70), "depends on sex"),
        (lambda: Chain(TRANSITIONS).cost(COSTS, state="H", sex="male"), "depends on age"),
        (lambda: Chain(TRANSITIONS).cost(COSTS, state="H", age=50, sex="female"), "given from age 60"),
        (lambda: Chain(TRANSITIONS).cost(COSTS, state="H", age=70, sex="Male"), "Did you mean 'male'"),
        (lambda: Chain(TRANSITIONS).cost({"C -> H": 1}, state="H"), "not a state or a transition"),
        (lambda: Chain(TRANSITIONS).cost(COSTS, state="H", years=0.3), "whole number of steps"),
        (lambda: Chain({"A -> D": 0.1}).incidence_cost({"A": 1}), "Nobody goes from 'A'"),
        (lambda: Chain.from_counts(COUNTS), "how far apart"),
        (lambda: Chain.from_counts(ms.Counts(COUNTS), steps_per_year=12), "one step"),
        (lambda: Chain.from_registry(incidence=272.0, mortality=0.01, **REGISTRY), "per 100,000"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises((ModelError, DataError), match=message):
        ask()


def test_the_plot_has_a_curve_for_each_item():
    from matplotlib.figure import Figure

    ax = Figure().subplots()
    assert Chain(TRANSITIONS).incidence_cost(COSTS, age=[60, 70], sex="male").plot(ax) is ax
    assert len(ax.lines) == len(COSTS)


def test_a_chain_from_a_fit_asks_for_the_starting_state():
    with pytest.raises(ms.ModelError, match="Give the state at the start"):
        ms.Chain.from_fit(ms.known({"ill -> dead": 0.1})).cost({"ill": 1})

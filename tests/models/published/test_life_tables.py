"""Life tables, rate tables and the split of mortality, against closed forms and printed figures."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.special import exp1

import msestimate as ms


def years(fit, age, state="alive"):
    return float(fit.life(state=state, age=age).expectancy()["total"])


def survival(fit, age, times):
    return fit.life(state="alive", age=age).survival(times).point


def test_rates_are_akats_corrected_ones_and_not_the_odds():
    table = ms.life_table(age=0, qx=[0.01953, 0.15720], closing="hold")
    assert table.table()["alive -> dead"].tolist() == pytest.approx([0.019723, 0.171026], abs=5e-7)
    assert table.summary().loc["alive -> dead: age[1 to 2]", "estimate"] == pytest.approx(
        math.log(0.171026), abs=1e-5
    )


@pytest.mark.parametrize(
    "arguments",
    [
        {"age": [60, 61, 62], "qx": [0.5, 0.9, 1]},
        {"age": 60, "qx": [500, 900, 1000], "per": 1000},
        {"age": 60, "lx": [1000, 500, 50, 0, 0]},
        {"source": {"age": [62, 59, 60, 61, 63], "qx": [1, None, 0.5, 0.9, None]}},
        {"source": pd.DataFrame({"x": ["60", "61", "62"], "q": [0.5, 0.9, 1]}), "age": "x", "qx": "q"},
    ],
)
def test_every_spelling_gives_the_tables_own_survival(arguments):
    table = ms.life_table(**arguments)
    assert survival(table, 60, [0.5, 1, 2, 2.5, 3]) == pytest.approx(
        [0.5**0.5, 0.5, 0.05, 0.025, 0], abs=1e-12
    )
    assert years(table, 62) == pytest.approx(0.5, abs=0.002)
    assert table.observed == {"age": (60, 62)}


@pytest.mark.parametrize(
    ("closing", "after"),
    [
        ("hold", 1 / math.log(2)),
        ("gompertz", 1 / math.log(2)),
        ("immediate", 0),
        ("uniform", 0.5),
        (3.0, 3.0),
    ],
)
def test_a_closing_rule_is_stated_with_the_share_that_rests_on_it(closing, after):
    table = ms.life_table(age=60, qx=[0.5, 0.5], closing=closing)
    result, within = table.life(state="alive", age=60).expectancy()["total"], 0.75 / math.log(2)
    assert float(result) == pytest.approx(within + after / 4, abs=5e-4)
    assert result.beyond_data == pytest.approx(after / 4 / (within + after / 4), abs=5e-4)
    assert table.notes[-1] in result.notes
    assert "62" in table.notes[-1]


@pytest.mark.parametrize("closing", ["immediate", "uniform"])
def test_money_under_a_closing_rule_that_ends_life(closing):
    life = ms.life_table(age=60, qx=[0.5, 0.5], closing=closing).life(state="alive", age=60)
    due = ms.Contract(annuity={"alive": 1}, frequency=1, interest=0.05)
    assert float(life.present_value(due)) == pytest.approx(1 + 0.5 / 1.05 + 0.25 / 1.05**2)
    assert float(life.present_value(ms.Contract(lump_sum={"dead": 1}, interest=0))) == pytest.approx(1)
    lifetime = life.npv(ms.Contract(annuity={"alive": 1}, interest=0))
    assert float(lifetime.quantile(0.9)) == pytest.approx(2 if closing == "immediate" else 2.6, abs=0.02)


def test_an_abridged_table_closes_its_open_group_along_gompertzs_line():
    ages = np.arange(60, 90, 5)
    lx = np.exp(-0.1 * np.expm1(0.1 * (ages - 60)))  # the rate is 0.01·exp(0.1·(age − 60))
    qx = np.append(1 - lx[1:] / lx[:-1], 1)
    at_85 = 0.1 * math.exp(2.5)
    labels = [*(f"{age}-{age + 4}" for age in ages[:-1]), "85+"]
    for given in ({"age": ages, "lx": lx}, {"age": ages, "qx": qx}, {"age": labels, "qx": qx}):
        with pytest.warns(ms.FitWarning, match="33% reach the table's end at 85"):
            table = ms.life_table(**given, abridged=True)
        assert survival(table, 60, ages - 60) == pytest.approx(lx)
        # A five-year band's mean rate is 1.04% above the rate at its middle, and so is the line.
        assert years(table, 85) == pytest.approx(10 * math.exp(at_85) * exp1(at_85), rel=0.0104)


def test_one_year_probabilities_at_sparse_ages_are_not_spread_over_the_gap():
    table = ms.life_table(age=[60, 65], qx=[0.1, 0.2], abridged=False, closing="hold")
    assert survival(table, 60, 7) == pytest.approx(0.9**5 * 0.8**2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"age": 60, "qx": [0.9, 12.5, 1000]}, r"(?s)ages 61 \(12.5\), 62.*per=1000"),
        ({"age": [60, 61, 63], "qx": [0.1, 0.1, 1]}, r"(?s)at age 61 \(2\).*abridged=True"),
        ({"age": 60, "qx": [0.1, None, 0.3]}, "(?s)may not be empty.*age 61"),
        ({"age": 60, "qx": [0.1, 1, 0.3]}, "Nobody is left"),
        ({"age": 60, "qx": [-0.1, 1]}, "probability"),
        ({"age": 60, "lx": [100, 90, 95]}, "(?s)cannot rise.*age 62"),
        ({"age": 60, "lx": [100]}, "at least one age"),
        ({"age": 60, "lx": [9, 0], "qx": [0.5, 1]}, "not both"),
        ({"age": [2001, 2002], "qx": [0.5, 1]}, "an age in years"),
        ({"age": ["60-64", "70-74"], "qx": [0.5, 1]}, "must start where"),
        ({"age": [60, 61], "qx": [0.1, 0.2, 1]}, "list of 2 numbers"),
        ({"source": {"age": [60], "q": [0.1]}}, "no column 'qx'"),
        ({"source": {"sex": ["f", "m"], "age": [60, 60], "qx": [0.1, 0.2]}}, "where={'sex': 'f'}"),
        ({"source": {"sex": ["male"], "age": [60], "qx": [0.1]}, "where": {"sex": "mael"}}, "mean 'male'"),
    ],
)
def test_bad_life_tables_are_refused(arguments, message):
    with pytest.raises(ms.DataError, match=message):
        ms.life_table(**arguments)


def test_questions_outside_a_table_are_refused():
    table = ms.life_table(age=60, qx=[0.5, 0.9, 1])
    for asked, message in [
        ({"age": 59.9}, "starts at age 60"),
        ({"age": 63}, "nobody lives past 63"),
        ({}, "depend on age"),
        ({"age": 60, "hold_age_from": 61}, "closing"),
        ({"age": 60, "covariates": {"sex": "f"}}, "no covariate"),
    ]:
        with pytest.raises(ms.ModelError, match=message):
            table.life(state="alive", **asked)
    with pytest.raises(ms.ModelError, match="Did you mean 'hold'"):
        ms.life_table(age=60, qx=[0.5], closing="held")


def test_a_table_scores_data_within_its_ages():
    def panel(age):
        rows = {"subject": 1, "time": [0, 2], "state": ["alive", "dead"], "age": [age, age + 2]}
        return ms.Panel(pd.DataFrame(rows), age="age", exact_entry=["dead"])

    table = ms.rate_table(age=60, transitions={"alive -> dead": [0.1, 0.2, 0.4]})
    assert table.score(panel(60.5)) == pytest.approx(-0.05 - 0.2 - 0.2 + math.log(0.4))
    with pytest.raises(ms.DataError, match="starts at age 60"):
        table.score(panel(59))


@pytest.mark.parametrize(
    ("name", "sex", "closing"),
    [("TRH-2010", "female", "uniform"), ("TRH-2010", "male", "uniform"), ("TRSH-2010", "male", "immediate")],
)
@pytest.mark.parametrize("column", ["qx", "lx"])
def test_the_turkish_tables_give_their_own_expectancies(outside_data, name, sex, closing, column):
    path = outside_data / "turkey_life_tables.csv"
    printed = pd.read_csv(path).query("table == @name and sex == @sex").set_index("age")
    table = ms.life_table(path, where={"table": name, "sex": sex}, closing=closing, **{column: column})
    # The printed ex spreads deaths evenly over each year, and a constant rate brings them forward.
    q = printed.qx[printed.qx < 1]
    earlier = (1 - q / 2 + q / np.log1p(-q)) * printed.lx[q.index]
    for age in (0, 40, 65, 90):
        explained = printed.ex[age] - earlier.loc[age:].sum() / printed.lx[age]
        assert years(table, age) == pytest.approx(explained, abs=0.006 if name == "TRSH-2010" else 2e-4)


YOUNG = {"H -> S": 0.1, "H -> D": 0.01, "S -> H": 0.2, "S -> D": 0.2}
OLD = YOUNG | {"H -> S": 0.5}
WIDE = pd.DataFrame([{"age": 30, **YOUNG}, {"age": 60, **OLD}])


def test_rates_that_change_at_an_age_give_the_worked_solution_wide_or_long():
    long = WIDE.melt("age", value_name="rate").iloc[::-1]
    long[["from", "to"]] = long.pop("variable").str.split(" -> ", expand=True)
    lists = {name: [1000 * YOUNG[name], 1000 * OLD[name]] for name in YOUNG}
    for table in (
        ms.rate_table(WIDE),
        ms.rate_table(long),
        ms.rate_table(age=[30, 60], transitions=lists, per=1000),
    ):
        lived = table.life(state="H", age=30).expectancy()
        assert float(lived["H"] + lived["S"] / 2) == pytest.approx(16.2071, abs=5e-5)
        assert table.rates(age=[59.999, 60])["H -> S"].point == pytest.approx([0.1, 0.5])


def test_transitions_may_have_ages_of_their_own():
    rows = [(50, "H", "S", 0.1), (52, "H", "S", 0.2), *((49 + k, "S", "D", k / 10) for k in range(1, 6))]
    table = ms.rate_table(pd.DataFrame(rows, columns=["age", "from", "to", "rate"]))
    assert table.table().to_numpy().T.tolist() == [[0.1, 0.1, 0.2, 0.2], [0.1, 0.2, 0.3, 0.4]]
    assert "Left out 1 value" in table.notes[0]


def test_bad_rate_tables_are_refused_or_doubted():
    with pytest.raises(ms.DataError, match=r"(?s)'H -> S' cannot be negative.*age 60"):
        ms.rate_table(WIDE.assign(**{"H -> S": [0.1, -2.3]}))
    with pytest.raises(ms.DataError, match="transitions="):
        ms.rate_table({"age": [60], "mx": [0.1]})
    with pytest.raises(ms.ModelError, match="exactly one transition"):
        ms.rate_table(WIDE.drop(columns="H -> D"), closing="immediate")
    with pytest.warns(ms.FitWarning, match="per=1000"):
        ms.rate_table(age=60, transitions={"alive -> dead": [9.0, 11.0]})


TOTAL, SHARE = np.array([0.02, 0.03, 0.05]), np.array([0.05, 0.1, 0.2])


@pytest.mark.parametrize(
    ("way", "value", "of"),
    [
        ("sick_mortality", 0.15, lambda healthy, sick: sick),
        ("ratio", 2.5, lambda healthy, sick: sick / healthy),
        ("excess", 0.04, lambda healthy, sick: sick - healthy),
    ],
)
def test_split_mortality_recombines_into_the_total(way, value, of):
    split = ms.split_mortality({"age": [60, 61, 62], "mortality": TOTAL, "prevalence": SHARE}, **{way: value})
    healthy, sick = split.table()[["healthy -> dead", "sick -> dead"]].to_numpy().T
    assert (1 - SHARE) * healthy + SHARE * sick == pytest.approx(TOTAL, rel=1e-12)
    assert of(healthy, sick) == pytest.approx(value)
    assert "No incidence was given, so nobody falls sick." in split.rates(age=60).notes


def test_a_life_table_splits_into_three_states_that_give_back_its_probabilities():
    table = ms.life_table(age=59, qx=[0.01, *TOTAL, 0.06], closing="hold")
    onset, dying = [0.01, 0.02, 0.03], [0.15720, 0.1, 0.08]
    split = ms.split_mortality(
        age=60, mortality=table, prevalence=SHARE, sick_mortality=dying, incidence=onset, probabilities=True
    )
    assert split.table().loc[60, "sick -> dead"] == pytest.approx(0.171026, abs=5e-7)
    for k, (a, b, c) in enumerate(split.table().to_numpy()):
        year = expm([[-a - b, a, b], [0, -c, c], [0, 0, 0]])
        assert [year[0, 1], year[1, 2]] == pytest.approx([onset[k], dying[k]])
        mix = {"healthy": 1 - SHARE[k], "sick": SHARE[k]}
        assert float(split.life(state=mix, age=60 + k).survival(1)) == pytest.approx(1 - TOTAL[k])


def test_incidence_is_found_when_both_states_are_left_at_the_same_rate():
    p12, p23 = 0.1 * math.exp(-0.2), -math.expm1(-0.2)  # P₁₂ = λ₁₂·t·exp(−at) when a = λ₂₃
    split = ms.split_mortality(
        age=60, mortality=p23 - p12, prevalence=0, sick_mortality=p23, incidence=p12, probabilities=True
    )
    assert split.table().loc[60].tolist() == pytest.approx([0.1, 0.1, 0.2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sick_mortality": 0.35}, r"(?s)healthy a negative mortality.*ages 61 \(-0.005556\), 62"),
        ({"excess": -0.025}, r"(?s)sick would have a negative.*age 60 "),
        ({"ratio": 2, "prevalence": [5, 10, 20]}, "per cent"),
        ({"sick_mortality": 0.01, "prevalence": 1}, "everybody is sick"),
        ({"sick_mortality": 0.2, "incidence": 0.3, "probabilities": True}, "negative death rate"),
        ({"ratio": 2, "excess": 0.1}, "exactly one"),
    ],
)
def test_impossible_splits_are_refused_by_age(arguments, message):
    with pytest.raises(ValueError, match=message):
        ms.split_mortality(**{"age": 60, "mortality": TOTAL, "prevalence": SHARE} | arguments)

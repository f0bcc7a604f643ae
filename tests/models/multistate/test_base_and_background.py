"""Models whose rates multiply a standard table, or add to one."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import msestimate as ms

DEATH = "alive -> dead"
AGES = np.arange(40, 111)
RATES = 0.002 * np.exp(0.09 * (AGES - 40))
TABLE = pd.DataFrame({"age": AGES, "rate": RATES})
SEEN = slice(20, 40)  # the ages 60 to 79


def deaths(rates, ages=AGES[SEEN], years=10_000.0, width=1, **columns):
    frame = pd.DataFrame({"age": ages, "deaths": years * rates, "exposure": years, **columns})
    return ms.Exposures.from_deaths(frame, age="age", deaths="deaths", exposure="exposure", width=width)


def expectancy_of(rates):
    """Under rates that each last a year, and the last for ever."""
    alive = np.exp(-np.append(0, np.cumsum(rates)))
    return float((-np.diff(alive) / rates).sum() + alive[-1] / rates[-1])


def expectancy(fit, **start):
    return float(fit.life(state="alive", **start).expectancy()["total"])


def cumulative(ages):
    return np.interp(ages, np.append(AGES, 111), np.append(0, np.cumsum(RATES)))


@pytest.fixture(scope="module")
def cells():
    return deaths(0.8 * RATES[SEEN])


@pytest.fixture(scope="module")
def fit(cells):
    return ms.MultiState([DEATH], base={DEATH: TABLE}).fit(cells, draws=256)


def test_the_ratio_is_actual_over_expected_and_the_table_goes_on_beyond_the_data(fit):
    actual = 8000 * RATES[SEEN].sum()
    assert float(fit.table_ratios()[DEATH]) == pytest.approx(0.8)
    assert fit.summary()["sd"].item() == pytest.approx(actual**-0.5)
    assert fit.glm[DEATH].params.item() == pytest.approx(np.log(0.8))
    assert expectancy(fit, age=50) == pytest.approx(expectancy_of(0.8 * RATES[10:]), rel=1e-7)
    notes = " ".join(fit.life(state="alive", age=50).expectancy().notes)
    assert "covers age 40 to 111" in notes
    assert "last rates are held" in notes
    with pytest.raises(ms.ModelError, match="no rate at age 30"):
        fit.life(state="alive", age=30).expectancy()


def test_a_table_taken_as_it_is_has_a_likelihood_and_no_coefficient(cells, fit, tmp_path):
    model = ms.MultiState({DEATH: "~ 0"}, base={DEATH: TABLE})
    model.fit(cells).save(tmp_path / "given.nc")
    given = ms.load(tmp_path / "given.nc")
    means = 10_000 * RATES[SEEN]
    assert fit.loglik - given.loglik == pytest.approx((0.8 * means * np.log(0.8) + 0.2 * means).sum())
    assert given.aic == -2 * given.loglik
    assert given.score(cells) == pytest.approx(given.loglik)
    years = given.life(state="alive", age=60).expectancy()["total"]
    assert years.interval() == pytest.approx((expectancy_of(RATES[20:]),) * 2)
    assert list(ms.compare({"given": given, "ratio": fit}).index) == ["ratio", "given"]
    assert not given.check(cells).ok
    with pytest.raises(ms.ModelError, match="nothing to sample"):
        model.sample(cells)


def test_a_cell_that_spans_several_rows_has_their_average():
    wide = deaths(0.8 * RATES[SEEN].reshape(4, 5).mean(axis=1), ages=[60, 65, 70, 75], width=5)
    fit = ms.MultiState([DEATH], base={DEATH: TABLE}).fit(wide, draws=16)
    assert float(fit.table_ratios()[DEATH]) == pytest.approx(0.8)
    assert fit.dispersion()["deviance"].item() == pytest.approx(0, abs=1e-6)


def test_excess_mortality_is_added_to_the_background():
    frame = {"sex": np.repeat(["F", "M"], 20), "ages": np.tile(AGES[SEEN], 2)}
    rates = np.tile(RATES[SEEN], 2) + np.repeat([0.01, 0.03], 20)
    fit = ms.MultiState({DEATH: "~ sex"}, background={DEATH: TABLE}).fit(deaths(rates, **frame), draws=16)
    assert np.exp(fit.summary()["estimate"]).tolist() == pytest.approx([0.01, 3], rel=1e-5)
    found = expectancy(fit, age=70, covariates={"sex": "M"})
    assert found == pytest.approx(expectancy_of(RATES[30:] + 0.03), rel=1e-5)


def test_no_event_bounds_the_ratio_and_keeps_the_shape_of_the_table():
    with pytest.warns(ms.FitWarning, match="times the table"):
        fit = ms.MultiState([DEATH], base={DEATH: TABLE}).fit(deaths(0 * RATES[SEEN], years=20.0))
    bound = -np.log(0.05) / (20 * RATES[SEEN].sum())
    assert np.exp(fit.summary()["upper"].item()) == pytest.approx(bound, rel=1e-3)
    assert fit.rates(age=[60, 90]).summary()["upper"].tolist() == pytest.approx(
        bound * RATES[[20, 50]], rel=0.02
    )


@pytest.fixture(scope="module")
def lifetimes():
    rng, n = np.random.default_rng(1), 400
    entry = rng.uniform(60, 85, n)
    edges = np.append(AGES, 111)
    death = np.interp(cumulative(entry) + rng.exponential(size=n) / 1.5, cumulative(edges), edges)
    leaving = np.minimum(death, entry + 8)
    first = pd.DataFrame({"subject": range(n), "age": entry, "state": "alive"})
    last = first.assign(age=leaving, state=np.where(death <= leaving, "dead", "alive"))
    panel = ms.Panel(pd.concat([first, last], ignore_index=True).eval("time = age"), age="age", exact=True)
    return panel, entry, leaving, death <= leaving


def test_exact_histories_follow_every_step_of_the_table(lifetimes):
    panel, entry, leaving, died = lifetimes
    fit = ms.MultiState([DEATH], base={DEATH: TABLE}).fit(panel, draws=16)
    assert float(fit.table_ratios()[DEATH]) == pytest.approx(
        died.sum() / (cumulative(leaving) - cumulative(entry)).sum()
    )
    at_death, years = RATES[leaving[died].astype(int) - 40], (leaving - entry).sum()
    excess = optimize.brentq(lambda x: (1 / (at_death + x)).sum() - years, 1e-6, 1)
    fit = ms.MultiState([DEATH], background={DEATH: TABLE}).fit(panel, draws=16)
    assert np.exp(fit.summary()["estimate"].item()) == pytest.approx(excess, rel=1e-5)


def test_counts_with_a_table_on_each_exit_match_matrix_exponentials():
    def generator(age):
        rate = RATES[age - 40]
        return np.array([[-0.1 - rate, 0.1, rate], [0, -0.2 - rate, 0.2 + rate], [0, 0, 0]])

    states, rows = ["well", "ill", "dead"], []
    for age in (60, 75):
        moved = linalg.expm(generator(age)) @ linalg.expm(generator(age + 1))
        rows += [(states[a], states[b], 1000 * moved[a, b], age) for a in (0, 1) for b in range(a, 3)]
    counts = ms.Counts(pd.DataFrame(rows, columns=["from", "to", "count", "age"]), interval=2, age="age")
    formulas = {"well -> ill": "~ 1", "well -> dead": "~ 0", "ill -> dead": "~ 1"}
    fit = ms.MultiState(formulas, base={"well -> dead": TABLE}, background={"ill -> dead": TABLE}).fit(counts)
    assert np.exp(fit.summary()["estimate"]).tolist() == pytest.approx([0.1, 0.2], rel=1e-5)


def test_the_posterior_of_the_ratio_is_the_likelihood_times_its_prior():
    few = deaths(np.array([1, 0, 2, 1, 3]) / 50, ages=AGES[30:35], years=50.0)
    model = ms.MultiState([DEATH], base={DEATH: TABLE}, priors={f"{DEATH}: ratio": {"rate": [0.5, 2]}})
    posterior, logs = model.sample(few, seed=1, progress=False), np.linspace(-3, 3, 2001)
    density = np.exp(7 * logs - 50 * RATES[30:35].sum() * np.exp(logs)) * stats.norm.pdf(
        logs, 0, np.log(2) / 1.96
    )
    row = posterior.summary().iloc[0]
    mean = float(np.log(posterior.table_ratios().draws).mean())
    assert abs(mean - np.average(logs, weights=density)) < 4 * row["sd"] / np.sqrt(row["ess_bulk"])


def test_an_improved_table_follows_the_cohort_unless_the_year_is_held(tmp_path):
    table = ms.standard_table(TABLE, improvement=0.02, base_year=2020)
    cells = deaths(0.9 * RATES[SEEN] * 0.98**3, year=2023)
    ms.MultiState([DEATH], base={DEATH: table}).fit(cells, draws=16).save(tmp_path / "fit.nc")
    fit, start = ms.load(tmp_path / "fit.nc"), {"age": 60, "clocks": {"year": 2025}}
    followed = 0.9 * np.append(RATES[20:], [RATES[-1]] * 60) * 0.98 ** np.arange(5, 116)
    assert expectancy(fit, **start) == pytest.approx(expectancy_of(followed), rel=1e-6)
    period = expectancy_of(0.9 * RATES[20:] * 0.98**5)
    assert expectancy(fit, **start, hold={"year": 2025}) == pytest.approx(period, rel=1e-6)


def test_select_rates_follow_the_policy_year():
    parts = [TABLE.assign(policy_duration=d, rate=share * RATES) for d, share in enumerate([0.5, 0.75, 1])]
    model = ms.MultiState([DEATH], base={DEATH: pd.concat(parts)}, clocks={"policy_duration": "running"})
    fit = model.fit(deaths(1.1 * 0.75 * RATES[SEEN], policy_duration=1), draws=16)
    rates = 1.1 * RATES[20:] * np.append([0.5, 0.75], np.ones(49))
    assert expectancy(fit, age=60, clocks={"policy_duration": 0}) == pytest.approx(
        expectancy_of(rates), rel=1e-6
    )


def test_a_table_by_claim_duration_gives_the_closed_form_value():
    tables = {"H -> S": {"rate": [0.05]}, "H -> D": {"rate": [0.02]}}
    tables["S -> D"] = {"duration": [0, 0.5, 2], "rate": [0.7, 0.3, 0.15]}
    rows = {"from": list("HHS"), "to": list("SDD"), "events": 1, "exposure": 10, "duration": 0}
    model = ms.MultiState(list(tables), formula="~ 0", base=tables, clocks={"duration": "state"})
    life = model.fit(ms.Exposures(pd.DataFrame(rows))).life(state="H")
    claim = (1 - np.exp(-0.365)) / 0.73 + np.exp(-0.365) * (1 - np.exp(-0.495)) / 0.33 + np.exp(-0.86) / 0.18
    assert float(life.present_value(ms.Contract(annuity={"S": 1}, force=0.03))) == pytest.approx(
        claim / 2, rel=1e-5
    )


def test_checks_the_bootstrap_and_nested_tests_use_the_table(lifetimes, cells, fit):
    assert fit.check(cells).ok
    assert ms.MultiState([DEATH], base={DEATH: TABLE}).fit(lifetimes[0]).check(lifetimes[0]).ok
    resampled = fit.bootstrap(60, data=cells, kind="parametric", seed=1).summary()["sd"].item()
    assert resampled == pytest.approx(fit.summary()["sd"].item(), rel=4 / np.sqrt(2 * 60))
    sloped = ms.MultiState({DEATH: "~ age"}, base={DEATH: TABLE}).fit(cells, draws=16)
    free = ms.MultiState({DEATH: "~ age"}).fit(cells, draws=16)
    assert sloped._nesting(fit).free == 1
    assert free._nesting(fit) is None


def test_data_outside_the_table_are_refused_by_row(lifetimes):
    young = ms.MultiState([DEATH], base={DEATH: TABLE[TABLE["age"] < 78]})
    with pytest.raises(ms.DataError, match=r"covers age 40 to 78\.\n  row 18: age 78\n  row 19"):
        young.fit(deaths(RATES[SEEN]))
    with pytest.raises(ms.DataError, match=r"inside the table.*\n  subject \d+, row \d+: age [78]"):
        young.fit(lifetimes[0])
    with pytest.raises(ms.DataError, match=r"sex 'female'\.\n  row 0: age 60, sex F"):
        ms.MultiState([DEATH], base={DEATH: TABLE.assign(sex="female")}).fit(deaths(RATES[SEEN], sex="F"))
    with pytest.raises(ms.DataError, match="The base table of 'alive -> dead' goes by 'smoker'"):
        ms.MultiState([DEATH], base={DEATH: TABLE.assign(smoker="no")}).fit(deaths(RATES[SEEN]))
    zero = ms.MultiState([DEATH], base={DEATH: TABLE.assign(rate=np.where(AGES == 70, 0, RATES))})
    for data in (deaths(RATES[SEEN]), lifetimes[0]):
        with pytest.raises(ms.DataError, match="rate of zero"):
            zero.fit(data)


def test_an_experience_study_names_the_policies_outside_the_table():
    born, ended = ["1950-01-01", "1935-07-01", "1945-01-01"], ["2015-01-01", None, None]
    policies = {
        "policy": list("ABC"),
        "birth_date": born,
        "issue_date": "2010-01-01",
        "termination_date": ended,
    }
    study = ms.Experience(
        pd.DataFrame(policies).assign(status=["dead", "active", "active"]), end="2019-12-31"
    )
    expected = cumulative(np.array([65, 84.5, 75])).sum() - cumulative(np.array([60, 74.5, 65])).sum()
    fit = ms.MultiState(["active -> dead"], base={"active -> dead": TABLE}).fit
    with pytest.warns(ms.FitWarning, match="1 fitted event"):
        assert float(fit(study).table_ratios()["active -> dead"]) == pytest.approx(1 / expected, rel=2e-3)
    short = {"active -> dead": TABLE[TABLE["age"] < 75]}
    for ask in (ms.MultiState(list(short), base=short).fit, lambda study: study.actual_to_expected(short)):
        with pytest.raises(ms.DataError, match=r"to 75\.\n  row 1 of the policies: age 84\.5\nExtend"):
            ask(study)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"base": TABLE}, "is a dict such as"),
        ({"base": {"alive -> died": TABLE}}, "Did you mean 'alive -> dead'"),
        ({"formula": "~ 0", "background": {DEATH: TABLE}}, "give it a `base`"),
    ],
)
def test_a_table_in_the_wrong_place_is_refused(options, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.MultiState([DEATH], **options)

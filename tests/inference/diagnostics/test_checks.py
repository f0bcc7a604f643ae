"""Each check of a cohort passes a true model, and fails one that is wrong in its way.

Seeds were fixed before the first run. A true model passes with probability 99%, or 95% for a whole `check`.
"""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import msestimate as ms
from msestimate.core.errors import collected_warnings

import misfits
from cohorts import cav_panel
from misfits import RATES

CONSTANT = ms.MultiState(list(RATES))
QUICK, ROUGH = {"replicates": 100}, {"replicates": 59}  # enough for the levels of one check and of all
OF_PANELS = ["prevalence", "survival", "moves by age", "moves by time", "moves by interval", "moves by x"]
OF_PANELS += ["goodness of fit", "markov", "predictive"]


def visits(n=400, **how):
    return ms.Panel(misfits.panel(n, 1, **how), exact_entry=["D"])


def exact(n=400, **how):
    return ms.Panel(misfits.histories(n, 1, **how), exact=True)


def outside(check):
    return (check.table["observed"] < check.table["lower"]) | (check.table["observed"] > check.table["upper"])


@pytest.fixture(scope="module")
def true_checks():
    model = ms.MultiState({"H -> S": "~ x", "H -> D": "~ age", "S -> H": "~ 1", "S -> D": "~ age"})
    return model.fit(visits(slope=0.08, effect=0.7)).check(**ROUGH)


@pytest.mark.parametrize("name", OF_PANELS)
def test_passes_on_a_true_model(true_checks, name):
    check = true_checks[name]
    assert (check.verdict, check.advice) == ("ok", "")
    assert {"observed", "expected", "lower", "upper", "z"} <= set(check.table)
    ax = Figure().subplots()
    assert check.plot(ax) is ax
    assert ax.get_xlabel() or ax.get_ylabel()


def test_one_call_says_what_it_ran_and_what_it_skipped(true_checks):
    assert true_checks.ok
    assert list(true_checks.summary().index) == OF_PANELS
    assert repr(true_checks).startswith("None of 9 checks found something wrong.")
    assert "Skipped occupancy: Aalen–Johansen curves need the time" in repr(true_checks)
    assert "occupancy" in true_checks._repr_html_()
    with pytest.raises(KeyError, match="It was skipped"):
        true_checks["occupancy"]


def test_passes_on_exact_histories():
    checks = CONSTANT.fit(exact()).check(**ROUGH)
    assert checks.ok
    assert {"occupancy", "survival", "markov"} <= set(checks)
    assert "no intervals between visits" in checks.skipped["moves by interval"]


def test_prevalence_is_unbiased_where_deaths_are_dated_and_visits_are_rare():
    panel = visits(2000, gaps=[3.0])
    check = ms.known(RATES).check_prevalence(panel, at=[2, 4, 5], **QUICK)
    assert check.ok
    assert check.table.query("state == 'S' and time == 2")[["observed", "expected"]].to_numpy().sum() == 0


def test_transitions_allow_for_visits_that_come_sooner_for_the_sick():
    fit = CONSTANT.fit(visits(when_sick=0.3))
    assert fit.check_transitions(by="interval", **QUICK).ok


def test_passes_with_censored_codes_weights_and_undated_deaths():
    frame = misfits.panel(400, 1, gaps=[1.0], coded=0.2, dated=False)
    assert CONSTANT.fit(ms.Panel(frame, censored={"alive": ["H", "S"]})).check(**ROUGH).ok


def test_frequency_weights_count_as_people():
    frame = misfits.panel(60, 1)
    copies = pd.concat([frame, frame.assign(subject=frame["subject"] + 100)])
    panels = ms.Panel(frame.assign(n=2), exact_entry=["D"], weight="n"), ms.Panel(copies, exact_entry=["D"])
    one, other = (
        ms.known(RATES).check_transitions(p, cuts=[2], replicates=20, level=0.05).table for p in panels
    )
    pd.testing.assert_frame_equal(*(table[["exposure", "observed", "expected"]] for table in (one, other)))


def test_a_missing_effect_of_age_shows_by_age():
    checks = CONSTANT.fit(visits(slope=0.15)).check(**ROUGH)
    assert not checks["moves by age"].ok
    assert not checks["goodness of fit"].ok
    assert "-> D' at age" in checks["moves by age"].message
    assert "Add age to the formulas" in " ".join(repr(checks).split())


def test_the_check_of_transitions_has_two_names(true_checks):
    assert true_checks["transitions by age"] is true_checks["moves by age"]
    fit, panel, options = ms.known(RATES), visits(50), {"by": "x", "replicates": 20, "level": 0.05}
    usual, earlier = fit.check_transitions(panel, **options), fit.check_moves(panel, **options)
    assert (usual.name, earlier.name) == ("transitions by x", "moves by x")
    pd.testing.assert_frame_equal(usual.table, earlier.table)


def test_a_missing_effect_of_a_group_shows_by_group():
    check = CONSTANT.fit(visits(effect=1.2)).check_transitions(by="x", **QUICK)
    ratios = check.table.query("transition == 'H -> S'").set_index("x")["ratio"]
    assert not check.ok
    assert ratios["0"] < 1 < ratios["1"]


def test_wrong_records_show_by_interval_until_the_model_has_them():
    panel = visits(600, gaps=[0.1, 2.0], errors=0.1)
    assert not CONSTANT.fit(panel).check_transitions(by="interval", **QUICK).ok
    model = ms.MultiState(list(RATES), misclassified=["H -> S", "S -> H"], first_state="observed")
    assert model.fit(panel).check(**ROUGH).ok


def test_rising_mortality_shows_in_prevalence_survival_and_time():
    fit = CONSTANT.fit(visits(800, slope=0.4, rates=RATES | {"H -> D": 0.01, "S -> D": 0.01}))
    assert not fit.check_survival(scale="age", **QUICK).ok
    same_age = misfits.panel(800, 1, slope=0.4, rates=RATES | {"H -> D": 0.02, "S -> D": 0.02})
    checks = CONSTANT.fit(ms.Panel(same_age.query("57 < age - time < 63"), exact_entry=["D"])).check(**ROUGH)
    assert [checks[name].verdict for name in ("prevalence", "survival", "moves by time")] == ["poor"] * 3


def test_aalen_johansen_fails_on_the_scale_of_age():
    assert not CONSTANT.fit(exact(600, slope=0.15)).check_occupancy(scale="age", **QUICK).ok


@pytest.mark.parametrize("seen", [partial(visits, gaps=[0.25, 0.5]), exact])
def test_stays_that_are_not_exponential_break_the_markov_assumption(seen):
    check = CONSTANT.fit(seen(300, shape=2.5)).check_markov(**QUICK)
    assert not check.ok
    assert "'S -> " in check.message
    assert "phases" in check.advice


@pytest.fixture(scope="module")
def frail():
    return visits(300, frailty=1.5, gaps=[0.5], rates=RATES | {"S -> D": 0.05, "H -> S": 0.4, "S -> H": 0.5})


def sampled(model, data):
    with collected_warnings():  # the chains are short
        return model.sample(data, seed=1, chains=1, draws=200, tune=150, progress=False)


def test_posterior_predictive_checks(frail):
    assert sampled(CONSTANT, visits()).check(**ROUGH).ok
    check = sampled(CONSTANT, frail).check_predictive(**QUICK)
    assert not check.ok
    assert outside(check)[check.table["statistic"] == "people with 0 changes of state"].all()


@pytest.mark.slow
def test_a_frailty_mends_what_the_markov_check_found(frail):
    assert not CONSTANT.fit(frail).check_markov(**QUICK).ok
    formulas = dict.fromkeys(RATES, "~ 1") | dict.fromkeys(["H -> S", "S -> H"], "~ (1 | subject)")
    model = ms.MultiState(formulas, shared={"(1 | subject)": [["H -> S", "S -> H"]]})
    assert sampled(model, frail).check(**ROUGH).ok


def test_a_statistic_of_ones_own():
    panel, effort = visits(200), {"replicates": 40, "level": 0.05}
    deaths = lambda data: {"deaths": data.summary()["exact entries"]}  # noqa: E731
    check = ms.known(RATES | {"H -> D": 0.005}).check_predictive(panel, statistic=deaths, **effort)
    assert not check.ok
    assert check.table["observed"].tolist() == [panel.summary()["exact entries"]]
    with pytest.raises(ms.ModelError, match="finite number"):
        ms.known(RATES).check_predictive(panel, statistic=lambda data: "many", **effort)


def test_intervals_allow_for_the_estimates():
    """With exact histories a refit matches each transition's total, so the two halves' errors are opposite.

    Of n events shared in halves, each has the variance n/4, where Poisson's would be n/2.
    """
    table = (
        CONSTANT.fit(exact())
        .check_transitions(cuts=[2], replicates=300)
        .table.query("transition == 'H -> S'")
    )
    expected, width = table["expected"].to_numpy(), (table["upper"] - table["lower"]).to_numpy()
    assert width / 3.92 == pytest.approx(np.sqrt(expected.prod() / expected.sum()), rel=0.2)


def test_counts():
    def checked(**how):
        with collected_warnings():  # a wrong model may put a rate at zero
            fit = CONSTANT.fit(ms.Counts(misfits.counts(3000, 1, **how), interval="interval"))
        return fit.check(by="x", **ROUGH)

    assert checked().ok
    mixed = checked(effect=2.5)
    assert not mixed["moves by x"].ok
    assert not mixed["goodness of fit"].ok


def test_visits_that_the_outcome_chose_are_no_schedule():
    frame = misfits.panel(200, 1, rates={"H -> S": 0.2, "H -> D": 0.05, "S -> D": 0.25})
    times = {state: frame[frame["state"] == state].groupby("subject")["time"] for state in "HSD"}
    people = {"last": times["H"].max(), "onset": times["S"].min(), "death": times["D"].min()}
    people = pd.DataFrame(people | {"entry": 0.0, "end": frame.groupby("subject")["time"].max()})
    panel = ms.Panel.from_events(
        people, end="end", onset="onset", last_healthy="last", death="death", states=list("HSD")
    )
    truth = ms.known({"H -> S": 0.2, "H -> D": 0.05, "S -> D": 0.25})
    checks = truth.check(panel, **ROUGH)
    assert list(checks) == ["survival"]
    assert checks.ok
    with pytest.raises(ms.DataError, match="last healthy visit"):
        truth.replicate(panel)


def test_curves_match_those_of_rs_survival():
    """`survfit` of survival 3.5 on `cav` from age 30.5, with late entry and each row taken as an exact jump.

    Its `p0` was the 34, 4 and 1 who are at risk in each state at that age.
    """
    panel, effort = cav_panel(exact=True), {"replicates": 20, "level": 0.05, "scale": "age", "start": 30.5}
    rates = ms.known({f"{a} -> {b}": 0.1 for a in "123" for b in "1234" if a != b})
    survival = rates.check_survival(panel, at=[40, 50, 60, 70], **effort).table
    assert survival["observed"].to_numpy() == pytest.approx(
        [0.510270345, 0.341155998, 0.163655303, 0.034932909], abs=1e-7
    )
    ages = ms.datasets.cav().groupby("PTNUM")["age"].agg(["min", "max"])
    assert survival["at_risk"].tolist() == [
        ((ages["min"] < x) & (ages["max"] >= x)).sum() for x in survival["age"]
    ]
    occupancy = rates.check_occupancy(panel, at=[40, 50, 60], **effort).table
    probabilities = [
        [0.3090396695, 0.0658840702, 0.0899740415, 0.535102219],
        [0.1519733455, 0.0397689963, 0.046550324, 0.761707334],
        [0.0521652641, 0.0200853946, 0.0146990165, 0.913050325],
    ]
    assert (
        pytest.approx(np.array(probabilities), abs=1e-7) == occupancy["observed"].to_numpy().reshape(4, 3).T
    )


def test_curves_by_age_at_entry_on_the_scale_of_age():
    fit = ms.known(RATES)
    table = fit.check_prevalence(visits(), by="age", scale="age", replicates=20, level=0.05).table
    assert table["first age"].nunique() == 4
    assert table.groupby(["first age", "age"])["observed"].sum().to_numpy() == pytest.approx(1)
    for check in (fit.check_transitions, fit.check_events, fit.check_survival):
        with pytest.raises(ms.ModelError, match="one column"):
            check(visits(), by=["age", "x"])


def test_a_large_cohort_is_sampled_and_a_seed_repeats():
    fit, effort = CONSTANT.fit(visits(200)), {"replicates": 20, "level": 0.05, "people": 100}
    first, second = (fit.check_survival(by="x", seed=3, **effort) for _ in range(2))
    assert "random 100 of the 200 people" in first.about
    assert set(first.table["x"]) == {"0", "1"}
    pd.testing.assert_frame_equal(first.table, second.table)


def test_bad_requests_are_refused(tmp_path):
    panel = visits(100)
    fit = CONSTANT.fit(panel)
    fit.save(tmp_path / "fit.nc")
    refusals = [
        (ms.load(tmp_path / "fit.nc").check, {}, "Pass them as `data`"),
        (fit.check, {"by": "sex"}, "no column 'sex'"),
        (fit.check, {"level": 5}, "probability of a false alarm"),
        (fit.check, {"results": [3.0]}, "must be Estimates"),
        (fit.check_markov, {"replicates": 50}, "cannot give a p-value"),
        (fit.check_markov, {"data": [panel, panel]}, "source=1"),
        (fit.check_residuals, {}, "needs Exposures"),
        (fit.check_occupancy, {}, "every transition"),
        (fit.check_survival, {"scale": "ages"}, "Did you mean 'age'"),
        (fit.check_survival, {"scale": "age", "start": 10}, "Nobody is at risk"),
        (fit.check_prevalence, {"at": [50]}, "Nobody is under observation"),
        (fit.check_transitions, {"cuts": ["early"]}, "numbers"),
        (fit.check_priors, {}, "Only a posterior"),
    ]
    for method, options, words in refusals:
        with pytest.raises((ms.DataError, ms.ModelError), match=words):
            method(**options)

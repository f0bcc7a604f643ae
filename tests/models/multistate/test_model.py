import numpy as np
import pandas as pd
import pytest

import msestimate as ms

from cohorts import ILLNESS, cav_model, cav_panel, simulate


@pytest.mark.parametrize(
    ("transitions", "options", "message"),
    [
        ([], {}, "at least one"),
        ("a -> b", {}, "must be a list"),
        (["a - b"], {}, "not a transition"),
        (["a -> b -> c"], {}, "not a transition"),
        (["a <-> b"], {}, "not a transition"),
        (["a -> a"], {}, "to itself"),
        (["a -> b", "a->b"], {}, "repeats"),
        (["a -> total"], {}, "Rename"),
        ({"a -> b": "~ 1"}, {"formula": "~ x"}, "goes with a list"),
        ({"a -> b": 0.1}, {}, "not a formula"),
        (["a -> b", "b -> c"], {"shared": {"x": "all"}}, "no term"),
        (["a -> b", "b -> c"], {"shared_rates": ["a -> b", "a -> c"]}, "cannot include 'a -> c'"),
        ({"a -> b": "~ x", "b -> c": "~ 1"}, {"shared_rates": ["a -> b", "b -> c"]}, "same formula"),
    ],
)
def test_a_malformed_model_is_explained(transitions, options, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.MultiState(transitions, **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "nothing left"),
        ("~ x +", "Cannot read"),
        ("~ age^2", r"I\(age\*\*2\)"),
        ("~ x + age**2", r"I\(age\*\*2\)"),
        ("~ log(x) + age^2 + log(y)", r"I\(age\*\*2\)"),
        ("~ log(age)^2", r"I\(age\*\*2\)"),
        ("~ 1 | county", "its own brackets"),
        ("~ bands(time, [5, 2])", "increasing"),
        ("~ bs(age, df=2)", "at least the degree"),
        ("~ I(age > 65)", r"bands\(age"),
        ("~ open('file')", "no function 'open'"),
        ("~ I(x.__class__)", "cannot hold"),
    ],
)
def test_a_malformed_formula_is_explained(formula, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.MultiState(["a -> b"], formula=formula)


def test_a_covariate_under_two_names_is_refused_naming_both():
    frame = ms.datasets.cav().assign(donor=lambda f: 12 * f.dage + 1)
    with pytest.raises(ms.ModelError, match=r"'donor' follows exactly from .*'dage'"):
        cav_model({"1 -> 2": "~ dage + donor"}).fit(cav_panel(frame))


@pytest.mark.parametrize("formula", ["~ one", "~ bands(time, [5, 50])"])
def test_a_column_that_never_varies_is_refused(formula):
    with pytest.raises(ms.ModelError, match="no effect to estimate"):
        cav_model({"1 -> 2": formula}).check(cav_panel(ms.datasets.cav().assign(one=1)))


def test_a_misspelt_column_is_refused_with_a_suggestion():
    with pytest.raises(ms.DataError, match="Did you mean 'dage'"):
        cav_model({"1 -> 2": "~ dagee"}).check(cav_panel())


def test_numbers_with_a_stray_text_are_not_taken_for_levels():
    frame = ms.datasets.cav().astype({"dage": object})
    frame.loc[3, "dage"] = "unknown"
    with pytest.raises(ms.DataError, match="row 3 has the text 'unknown'"):
        cav_model({"1 -> 2": "~ dage"}).check(cav_panel(frame))


@pytest.mark.parametrize(
    ("formula", "man", "woman"),
    [
        ("~ gender", {"gender": "M"}, {"gender": "F"}),
        ("~ 0 + gender", {"gender": "M"}, {"gender": "F"}),
        ("~ C(gender, reference='M')", {"gender": "M"}, {"gender": "F"}),
        ("~ I(gender == 'F')", {"gender": "M"}, {"gender": "F"}),
        ("~ C(sex)", {"sex": 0}, {"sex": 1.0}),
        ("~ `is female`", {"is female": False}, {"is female": True}),
    ],
)
def test_every_coding_of_two_groups_gives_the_same_rates(formula, man, woman):
    frame = ms.datasets.cav()
    panel = cav_panel(frame.assign(gender=np.where(frame.sex, "F", "M"), **{"is female": frame.sex == 1}))
    plain, coded = (cav_model({"1 -> 2": text}).fit(panel) for text in ("~ sex", formula))
    for sex, covariates in enumerate([man, woman]):
        assert coded.rates(covariates=covariates).point == pytest.approx(
            plain.rates(covariates={"sex": sex}).point, rel=1e-4
        )


@pytest.mark.filterwarnings("ignore:.*fitted events?")  # the data are tiny on purpose
def test_a_shared_rate_pools_events_and_exposure():
    rows = [(1, 0, "a"), (1, 2, "b"), (1, 3, "c"), (2, 0, "a"), (2, 4, "b"), (2, 9, "b")]
    panel = ms.Panel(pd.DataFrame(rows, columns=["subject", "time", "state"]), exact=True)
    fit = ms.MultiState(["a -> b", "b -> c"], shared_rates=["a -> b", "b -> c"]).fit(panel)
    assert fit.rates().point == pytest.approx([3 / 12, 3 / 12], rel=1e-4)
    assert fit.summary().sd.tolist() == pytest.approx([3**-0.5], rel=1e-4)


@pytest.mark.parametrize("rates", [{"H -> S": 0.3, "S -> H": 0.5}, ILLNESS])
def test_a_simulated_truth_is_recovered_with_or_without_an_absorbing_state(rates):
    frame = simulate(rates, 1500, seed=7)
    summary = (
        ms.MultiState(list(rates))
        .fit(ms.Panel(frame, exact_entry=["D"] if "H -> D" in rates else []))
        .summary()
    )
    assert (np.abs(summary.estimate - np.log(list(rates.values()))) < 3.5 * summary.sd).all()


@pytest.mark.filterwarnings("ignore:.*fitted events?")  # the data are tiny on purpose
def test_competing_causes_of_death_match_occurrence_over_exposure():
    rows = [
        (i, t, s)
        for i, (end, cause) in enumerate([(1, "x"), (2, "x"), (3, "y"), (4, "a")])
        for t, s in [(0, "a"), (end, cause)]
    ]
    panel = ms.Panel(pd.DataFrame(rows, columns=["subject", "time", "state"]), exact_entry=["x", "y"])
    assert ms.MultiState(["a -> x", "a -> y"]).fit(panel).rates().point == pytest.approx([0.2, 0.1], rel=1e-4)

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import msestimate as ms
from msestimate.models.multistate.likelihood.likelihood import Likelihood

from cohorts import ILLNESS, cav_panel, simulate, table
from twins import generator

ONE_WAY = ["1 -> 2", "1 -> 4", "2 -> 3", "2 -> 4", "3 -> 4"]
NEIGHBOURS = ["1 -> 2", "2 -> 1", "2 -> 3", "3 -> 2"]


@pytest.fixture(scope="module")
def cav_fit():
    return ms.MultiState(ONE_WAY, misclassified=NEIGHBOURS).fit(cav_panel(certain="firstobs"))


def blurred(n, seed, wrong=0.15):
    """Sickness is missed with chance `wrong`, except on every fifth row. A third of people start out sick."""
    frame, rng = simulate(ILLNESS, n, seed=seed, years=12), np.random.default_rng(seed)
    frame = frame[frame.time > 4].reset_index(drop=True)
    frame = frame[frame.groupby("subject").state.transform("size") > 1].assign(true=lambda f: f.state)
    frame["sure"] = np.arange(len(frame)) % 5 == 0
    frame.loc[(frame.state == "S") & ~frame.sure & (rng.random(len(frame)) < wrong), "state"] = "H"
    return frame


def joint(rows, path, q, records, first):
    """The chance of one subject's rows and one sequence of true states. Deaths are exact."""
    chance = 1.0 if rows[0].sure else first[path[0]]
    for i, (row, state) in enumerate(zip(rows, path, strict=True)):
        shown = "HSD".index(row.state)
        chance *= float(state == shown) if row.sure else records[state, shown]
        if i:
            p = expm(q * (row.time - rows[i - 1].time))[path[i - 1]]
            chance *= p[:2] @ q[:2, 2] if row.state == "D" else p[state]
    return chance


def test_cav_matches_r(cav_fit):
    """From R's msm 1.7, with `ematrix` on neighbouring live states and `obstrue = firstobs`."""
    assert -2 * cav_fit.loglik == pytest.approx(3933.737901, abs=1e-4)
    rates = [0.08962727741, 0.04135987622, 0.2586959221, 0.03325838406, 0.307626993]
    assert cav_fit.rates().point == pytest.approx(rates, rel=1e-4)
    errors = [0.08578704626, 0.1114939703, 0.1533556607, 0.8040424952, 0.1207342762]
    assert cav_fit.summary().sd[:5].tolist() == pytest.approx(errors, rel=1e-3)
    probabilities = [float(cav_fit.misclassification()[pair]) for pair in NEIGHBOURS]
    assert probabilities == pytest.approx(
        [0.02690612626, 0.1749098404, 0.06317298595, 0.1150995582], rel=1e-4
    )


def test_a_saved_fit_keeps_its_errors_and_decodes_alike(cav_fit, tmp_path):
    cav_fit.save(tmp_path / "fit.nc")
    loaded, panel = ms.load(tmp_path / "fit.nc"), cav_panel(certain="firstobs")
    assert not (loaded.misclassification() - cav_fit.misclassification()).draws.any()
    pd.testing.assert_frame_equal(loaded.decode(panel), cav_fit.decode(panel))
    assert (
        loaded.decode(panel).groupby("subject").likeliest.apply(lambda s: s.is_monotonic_increasing)
    ).all()


def test_the_likelihood_and_the_decoding_equal_an_enumeration_of_true_states():
    frame = blurred(400, seed=1)
    model = ms.MultiState(list(ILLNESS), misclassified={"S -> H": "estimated", "H -> S": 0.02})
    fit = model.fit(ms.Panel(frame, exact_entry=["D"], certain="sure"))
    few = frame[frame.subject < 40].groupby("subject").head(5)
    panel = ms.Panel(few, exact_entry=["D"], certain="sure")
    q = generator(list("HSD"), dict(zip(ILLNESS, fit.rates().point, strict=True)))
    missed, first = float(fit.misclassification()["S -> H"]), [*fit.first_states().point, 0]
    records = np.array([[0.98, 0.02, 0], [missed, 1 - missed, 0], [0, 0, 1]])
    decoded, total = fit.decode(panel), 0.0
    for _, own in few.groupby("subject"):
        rows = list(own.itertuples())
        paths = np.array(list(product(*([2] if row.state == "D" else [0, 1] for row in rows))))
        probabilities = np.array([joint(rows, path, q, records, first) for path in paths])
        total += np.log(probabilities.sum())
        assert decoded.loc[own.index, "p(S)"].tolist() == pytest.approx(
            probabilities @ (paths == 1) / probabilities.sum()
        )
        assert decoded.loc[own.index, "likeliest"].tolist() == [
            "HSD"[s] for s in paths[probabilities.argmax()]
        ]
    assert fit.score(panel) == pytest.approx(total, abs=1e-9)


def test_errors_and_first_states_are_recovered_where_ignoring_them_invents_recoveries():
    frame = blurred(4000, seed=2)
    panel = ms.Panel(frame, exact_entry=["D"], certain="sure")
    fit = ms.MultiState(list(ILLNESS), misclassified=["S -> H"]).fit(panel)
    firsts = frame.groupby("subject").head(1).query("not sure")
    truths = [
        *np.log(list(ILLNESS.values())),
        np.log(0.15 / 0.85),
        np.log(1 / (firsts.true == "H").mean() - 1),
    ]
    assert (np.abs(fit.summary().estimate - truths) < 3 * fit.summary().sd).all()
    naive = ms.MultiState(list(ILLNESS)).fit(panel).summary().loc["S -> H: Intercept"]
    assert naive.estimate - np.log(ILLNESS["S -> H"]) > 5 * naive.sd


@pytest.mark.parametrize("first_state", ["estimated", "observed", {"H": 0.7, "S": 0.3}])
def test_the_gradient_matches_differences_with_phases_too(first_state):
    model = ms.MultiState(
        list(ILLNESS), formula="~ age", misclassified=["S -> H", "H -> S"], first_state=first_state,
        phases={"S": 3}, first_phase="estimated",
    )  # fmt: skip
    likelihood = Likelihood.of(
        model._structure, ms.Panel(blurred(60, seed=3), exact_entry=["D"], certain="sure")
    )
    point = np.random.default_rng(3).normal(-0.02, 0.01, likelihood.size)
    steps = 1e-6 * np.eye(len(point))
    differences = [(likelihood.value(point + s) - likelihood.value(point - s)) / 2e-6 for s in steps]
    assert likelihood.value_and_gradient(point)[1] == pytest.approx(differences, rel=1e-6, abs=1e-6)


@pytest.mark.slow
def test_a_posterior_of_errors_agrees_with_the_likelihood():
    panel = ms.Panel(blurred(500, seed=4), exact_entry=["D"], certain="sure")
    model = ms.MultiState(list(ILLNESS), misclassified=["S -> H"])
    fitted, sampled = model.fit(panel).summary(), model.sample(panel, seed=1, progress=False).summary()
    assert (np.abs(sampled.estimate - fitted.estimate) < 0.5 * fitted.sd).all()
    assert model.priors(panel).loc["S recorded as H", "quantity"] == "odds"


def test_a_history_that_no_error_explains_is_refused_by_row():
    rows = [(1, 0, 1, True), (1, 1, 3, True), (1, 2, 2, False), (1, 3, 1, False)]
    with pytest.raises(ms.DataError, match=r"(?s)no way.*rows 2 and 3"):
        ms.MultiState(ONE_WAY, misclassified=NEIGHBOURS).fit(
            ms.Panel(table(*rows, columns=["sure"]), certain="sure")
        )
    with pytest.raises(ms.DataError, match="`first_state` gives no probability"):
        ms.MultiState(ONE_WAY, misclassified=NEIGHBOURS, first_state={1: 1}).fit(
            ms.Panel(table((1, 0, 3), (1, 1, 3)))
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"misclassified": ["1 -> 4"]}, "states that can be left"),
        ({"misclassified": "1 -> 2"}, "must be a list"),
        ({"misclassified": {"2 -> 1": 0.6, "2 -> 3": 0.5}}, "add up to less than 1"),
        ({"misclassified": ["1 -> 2"], "first_state": {1: 0.5}}, "must add up to 1"),
        ({"first_state": "estimated"}, "goes with"),
    ],
)
def test_a_faulty_error_model_is_explained(options, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.MultiState(ONE_WAY, **options)
